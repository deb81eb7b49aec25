"""What only stored campaigns need of the interval. It is frozen, as their audits repeat it.

Only `opal_lib.events.formats` imports from here, and a test checks that.
"""

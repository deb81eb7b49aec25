"""Every command except `opal init`, grouped by purpose."""

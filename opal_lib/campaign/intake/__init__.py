"""From the inbox to the ledger: read the lab's files, record the verdicts, and check them."""

"""The kinds of label: their keys, how a result cell becomes a label, and their likelihoods."""

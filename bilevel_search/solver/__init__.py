"""iP-DwCA: its settings, its loop, and what it asks of a problem. It knows no estimator."""

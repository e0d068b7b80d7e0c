"""The DBHC algorithm of Budel, Frasincar and Boekestijn: clusters, without choosing sizes."""

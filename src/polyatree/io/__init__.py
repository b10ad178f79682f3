"""Files in and out: tables, FCS and saved results."""

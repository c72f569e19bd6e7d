"""Tables from CSV, TSV and xlsx files and from data frames, as people save them."""

"""Studies: a feeder, sites and profiles in; tables and a report out."""

"""What a study found, as data and as files.

`outcomes` holds the steps and their answers as arrays, and a `record.Record` adds what they were
computed from. Neither knows of files. `totals` sums the steps up, `excess` says which of them
count as above ε, and `tables` turns a record into pandas objects. `storage` writes and reads a
record, with the CSV cells of `cells`. `fingerprint` and `object_digest` tell whether two records
come from the same inputs and methods, `sites` keeps sites in the settings, and `formats` puts
numbers into words.

Users meet a record as `Results`. That class can also save itself and draw its report, so it lives
above both, in `run.results`.
"""

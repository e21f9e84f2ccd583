"""What a study is: its keys, checked and with their files read.

`study_file` reads TOML into keys, and `keys` turns keys into a `Definition`, which is all that a
run needs. It leaves single keys to `sites`, `inverters`, `methods`, `loads`, `given` and
`forecast_errors`, and keys that name data to `sources`. Each of them notes what is wrong in one
`faults.Faults` and goes on, so that the user hears of everything at once. `sizes` says how large a
study may be.
"""

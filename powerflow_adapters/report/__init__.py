"""Results for people to read.

`page` fills the templates of one HTML page that works offline, on a phone and in print. It takes
its judgement from `verdicts`, `judgements` and `improved_boole`, the method and step to show from
`focus`, its prose from `assumptions`, and its charts from `figures`, which draws with `charts` and
`time_axis`; `feeder_map` draws the feeder.
`terminal` gives the same results as text, and `inspection` describes a feeder before there is a
study. All that they know of a method comes from the record: its description and its columns.
"""

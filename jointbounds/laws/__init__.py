"""Noise of a known law that is not normal.

A `law.Law` makes its errors out of standard normal draws, so whatever samples normal noise can
sample it, into the tail. That is all that a new law must do: it is one file here, and one class in
`modeling.laws`. `student`, `mixture` and `copula` are the present ones, `product` joins
independent laws, and `table` makes their quantile functions quick.

A law may also give its `Normals`: a mixture of normal vectors, some of whose entries are then bent
to other marginals. `projection` works out linear rows under those from formulas and from the normal
estimators. Rows that it cannot take are left to the plain draws of `drawn`.
"""

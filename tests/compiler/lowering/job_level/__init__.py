"""A second reading of the manual that follows single jobs, and shares no code with the product.

`plant` says what a model is, and `world` what its state is. `routing` moves jobs, `serving` gives
them servers, and `events` lets time pass. `chain` and `times` get figures from all that, and
`mixtures` draws random plants.
"""

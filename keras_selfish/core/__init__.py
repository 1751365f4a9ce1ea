"""The statistics of every repair on features. Arrays go in and arrays come out.

    belief in a value  =  what a model that never saw the row expects  ×  how likely its labels are, given that value

`primary` gives the first factor, as the `frames` of a cube. A channel, such as `noise` for classes, gives the second,
and E2L fits their product to gold. Nothing here knows of Keras, runs or files.
"""

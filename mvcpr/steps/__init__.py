"""Steps that several methods share. Nothing here is public API.

==============  ================================================================
``thresholds``  every tolerance, error level and limit, with its reason
``columns``     reading a matrix by column
``zeros``       what zero measurements say about the support
``agreement``   amplitudes from ratios that agree
``rows``        whether a prediction fits a row, and which patterns do
``masks``       which columns a device sees, by a vote among its rows
``signs``       signs from votes on pairs of columns
``verdict``     the one rule that calls a device determined
``readings``    a sensor's offset, noise and step, from its dark rows
``symptoms``    signs that the data do not follow the model
==============  ================================================================
"""

"""From users' files to usable rows, partitioned by source. `build` runs the steps in order:

load       reads each piece of a table by its mapping, and says why any row is unusable
chunks     stores those rows in chunks, in the order of the table
exposures  names the exposures that no column names; `digests` lets `apply` know them again
match      finds the sources by their position on the sky, if they have no ids
place      puts each row on the focal plane, and on a detector
partition  regroups the usable rows by source
check_ids  refuses ids that the rows contradict, on the sky or (`check_rates`) in brightness;
           `check_roles` tests the other guesses, and `check_values` warns of other mistakes
setups     names the exposures whose filter or readout is not the usual one

After the fit, `rejoin` puts each row's outcome back in the order of the table.
"""

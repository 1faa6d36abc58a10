"""Draws pairs of tables from a seed, repairs one from the other, and judges what happened.

After a repair, either it failed for a reason that the case gives it and nothing changed, or the
table is the oracle's and no other row changed but as its constraints say.

    traits    the choices that make a case, and which of them go together
    scalars, vectors, storages, filters    what there is to choose from
    parts     the columns that drift, each with its tolerance and metric
    case      the columns, the rows of each side, and the arguments of the calls
    schema    the SQL that creates a case
    races     what another session does meanwhile
    histories, past    what happens to a tracked table before the call
    rig       the servers, and sessions that keep a transcript
    state     the rows and the sequence, as read back
    oracle    the differences, and the table that a repair should leave
    excuses   the errors that a case justifies
    judge, references    what the answers, the rows and the rows that refer to them must be
    trial     runs one case
    shrink    takes from a failing case all that it fails without

To add a dimension, give `Traits` a field whose default leaves it out, and draw it.
"""

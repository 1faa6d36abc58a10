-- The OID and the partition constraint of each foreign table among the relations $1 whose rows may belong elsewhere once
-- the columns named $2 are updated, as JSON.
SELECT coalesce(json_agg(json_build_array(ftrelid::int8, bound)), '[]')
FROM pg_foreign_table, pg_get_partition_constraintdef(ftrelid) AS bound
WHERE ftrelid = ANY ($1) AND bound IS NOT NULL AND EXISTS (
    -- A column of a partition key, or of an expression in one, depends on its own table.
    SELECT FROM pg_partition_ancestors(ftrelid) AS parent(oid)
    JOIN pg_attribute ON attrelid = parent.oid AND attname = ANY ($2)
    JOIN pg_depend ON classid = 'pg_class'::regclass AND objid = attrelid AND objsubid = attnum
    WHERE refclassid = 'pg_class'::regclass AND refobjid = attrelid AND refobjsubid = 0 AND deptype = 'i')

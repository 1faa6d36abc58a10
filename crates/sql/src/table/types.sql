-- The types of the columns of the relation $1, and those within them, as the JSON of `Use`s.
WITH RECURSIVE used(owner, oid, modifier) AS (
    SELECT 0::oid, atttypid, atttypmod FROM pg_attribute WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped
    UNION
    SELECT t.oid, within.* FROM used JOIN pg_type t USING (oid), LATERAL (
        SELECT typbasetype, typtypmod WHERE typtype = 'd'
        UNION ALL SELECT typelem, -1 WHERE typtype = 'b' AND typsubscript = 'array_subscript_handler'::regproc
        UNION ALL SELECT atttypid, -1 FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0 AND NOT attisdropped
        UNION ALL SELECT rngsubtype, -1 FROM pg_range WHERE rngtypid = t.oid
        UNION ALL SELECT rngtypid, -1 FROM pg_range WHERE rngmultitypid = t.oid
    ) within
)
SELECT coalesce(json_agg(json_build_object(
    'owner', owner::int8,
    'oid', t.oid::int8,
    'modifier', modifier,
    'name', typname,
    'schema', nspname,
    'kind', typtype,
    'category', typcategory,
    'is_array', typsubscript = 'array_subscript_handler'::regproc,
    'shown', format_type(t.oid, NULL),
    'modified_sql', format_type(t.oid, modifier))), '[]')
FROM used JOIN pg_type t USING (oid) JOIN pg_namespace n ON n.oid = typnamespace

-- The `Ties` of each column of the relation $1, as JSON.
SELECT coalesce(json_object_agg(attname, json_build_object(
    'unique', EXISTS (SELECT FROM pg_index
                      WHERE indrelid = $1 AND indisunique AND attnum = ANY (indkey[0:indnkeyatts - 1])),
    'refers', EXISTS (SELECT FROM pg_constraint WHERE conrelid = $1 AND contype = 'f' AND attnum = ANY (conkey)),
    'checked', EXISTS (SELECT FROM pg_constraint
                       WHERE conrelid = $1 AND contype = 'c' AND attnum = ANY (conkey) AND cardinality(conkey) > 1),
    'defaulted', atthasdef OR attidentity <> '' OR (SELECT typdefaultbin IS NOT NULL FROM pg_type WHERE oid = atttypid)
)), '{}')
FROM pg_attribute WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped

-- The `Facts` of the columns numbered $2 of the tables $1, as JSON.
SELECT coalesce(json_agg(json_build_object(
    'table', t.oid::int8,
    'name', a.attname,
    'generated', a.attgenerated <> '',
    'sources', CASE WHEN a.attgenerated = '' THEN '{}' ELSE ARRAY(
        SELECT attname FROM pg_attrdef d
        JOIN pg_depend ON classid = 'pg_attrdef'::regclass AND objid = d.oid AND refclassid = 'pg_class'::regclass
        JOIN pg_attribute ON attrelid = refobjid AND attnum = refobjsubid
        WHERE adrelid = c.rel AND adnum = c.number AND refobjid = c.rel AND refobjsubid <> adnum) END,
    'always_identity', a.attidentity = 'a',
    'indexed', EXISTS (SELECT FROM pg_index WHERE indrelid = c.rel AND (indisunique OR indisexclusion) AND c.number = ANY (indkey)),
    'defaulted', a.atthasdef OR a.attidentity <> '' OR a.attinhcount > 0
        OR EXISTS (SELECT FROM pg_depend JOIN pg_sequence ON classid = 'pg_class'::regclass AND objid = seqrelid
                   WHERE refclassid = 'pg_class'::regclass AND refobjid = c.rel AND refobjsubid = c.number)
        OR (SELECT typdefaultbin IS NOT NULL FROM pg_type WHERE oid = a.atttypid)
) ORDER BY c.position), '[]')
FROM unnest($1, $2) WITH ORDINALITY c(rel, number, position)
JOIN pg_class t ON t.oid = c.rel
JOIN pg_attribute a ON a.attrelid = c.rel AND a.attnum = c.number

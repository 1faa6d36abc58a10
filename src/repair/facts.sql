-- The `Facts` of the columns numbered $2 of the tables $1, as JSON.
SELECT coalesce(json_agg(json_build_object(
    'generated', a.attgenerated <> '',
    'unique', i.covered,
    'nullable', NOT a.attnotnull AND NOT i.nulls_collide AND NOT (SELECT typnotnull FROM pg_type WHERE oid = a.atttypid),
    'sequence', coalesce(
        (SELECT min(refobjid::int8)
         FROM pg_attrdef JOIN pg_depend ON classid = 'pg_attrdef'::regclass AND objid = pg_attrdef.oid
         WHERE adrelid = a.attrelid AND adnum = a.attnum AND refclassid = 'pg_class'::regclass
           AND EXISTS (SELECT FROM pg_sequence WHERE seqrelid = refobjid)),
        (SELECT min(objid::int8) FROM pg_depend
         WHERE refclassid = 'pg_class'::regclass AND refobjid = a.attrelid AND refobjsubid = a.attnum
           AND classid = 'pg_class'::regclass AND deptype = 'i' AND a.attidentity <> ''))
) ORDER BY c.position), '[]')
FROM unnest($1, $2) WITH ORDINALITY c(rel, number, position)
JOIN pg_attribute a ON a.attrelid = c.rel AND a.attnum = c.number,
LATERAL (
    SELECT count(*) > 0 AS covered, coalesce(bool_or(indnullsnotdistinct), false) AS nulls_collide
    FROM pg_index
    WHERE indrelid = c.rel AND (indisunique OR indisexclusion) AND indimmediate
      AND (c.number = ANY (indkey) OR EXISTS (
          SELECT FROM pg_depend
          WHERE classid = 'pg_class'::regclass AND objid = indexrelid AND refobjid = c.rel AND refobjsubid = c.number))
) i

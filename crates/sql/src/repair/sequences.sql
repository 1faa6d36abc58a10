-- Each `Sequence` that gives values to the columns numbered $3 of the relations $2, or to those of their parents, as JSON.
-- $1 has each column's index in the description.
WITH RECURSIVE owners(index, rel, name) AS (
    SELECT index, rel, attname
    FROM unnest($1, $2, $3) c(index, rel, number) JOIN pg_attribute ON attrelid = rel AND attnum = number
    UNION
    SELECT index, inhparent, name FROM pg_inherits JOIN owners ON inhrelid = rel
)
SELECT coalesce(json_agg(json_build_object(
    'index', index, 'column', quote_ident(name),
    'oid', seqrelid::int8, 'name', seqrelid::regclass, 'literal', quote_literal(seqrelid::regclass),
    'is_identity', attidentity <> '',
    'default', coalesce((SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE adrelid = rel AND adnum = attnum),
                        (SELECT pg_get_expr(typdefaultbin, 0) FROM pg_type WHERE oid = atttypid)),
    'increment', seqincrement, 'min', seqmin, 'max', seqmax,
    'may_read', has_sequence_privilege(seqrelid, 'SELECT'),
    'may_use', has_sequence_privilege(seqrelid, 'USAGE'),
    'may_set', has_sequence_privilege(seqrelid, 'UPDATE'))), '[]')
FROM owners JOIN pg_attribute ON attrelid = rel AND attname = name,
LATERAL (
    SELECT refobjid FROM pg_attrdef JOIN pg_depend ON classid = 'pg_attrdef'::regclass AND objid = pg_attrdef.oid
    WHERE adrelid = rel AND adnum = attnum AND refclassid = 'pg_class'::regclass
    UNION
    -- That of an identity, or one that the column owns and the application calls.
    SELECT objid FROM pg_depend
    WHERE NOT atthasdef AND refclassid = 'pg_class'::regclass AND refobjid = rel AND refobjsubid = attnum
      AND classid = 'pg_class'::regclass AND deptype IN ('i', 'a')
    UNION
    SELECT refobjid FROM pg_depend
    WHERE NOT atthasdef AND attidentity = '' AND classid = 'pg_type'::regclass AND objid = atttypid
      AND refclassid = 'pg_class'::regclass
) source(oid)
JOIN pg_sequence ON seqrelid = source.oid

-- What a run needs to know of the relation $1, as the JSON of a `Relation`.
WITH RECURSIVE family(oid) AS (
    SELECT $1 UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = family.oid
), never_null AS (
    -- From PostgreSQL 18 on, NOT NULL may be NOT VALID. No foreign table enforces it, and a child need not inherit it.
    SELECT attnum FROM pg_attribute
    WHERE attrelid = $1 AND attnotnull
      AND NOT EXISTS (SELECT FROM pg_constraint
                      WHERE conrelid = $1 AND contype = 'n' AND conkey = ARRAY[attnum] AND NOT convalidated)
      AND NOT EXISTS (SELECT FROM pg_class WHERE oid = ANY (ARRAY(SELECT oid FROM family))
                                             AND (relkind = 'f' OR relkind = 'r' AND relhassubclass))
), indexes AS (
    -- PostgreSQL 14 lacks the column that says whether NULLs are distinct.
    SELECT i.*, k.names, k.not_null OR to_json(i) ->> 'indnullsnotdistinct' = 'true' AS is_strict
    FROM pg_index i, LATERAL (
        SELECT array_agg(attname) AS names, bool_and(attnum IN (TABLE never_null)) AS not_null
        FROM pg_attribute WHERE attrelid = $1 AND attnum = ANY (i.indkey[0:i.indnkeyatts - 1])
    ) k
    WHERE indrelid = $1 AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL
)
SELECT json_build_object(
    'oid', c.oid::int8,
    'schema', n.nspname,
    'name', c.relname,
    'encoding', getdatabaseencoding(),
    'has_citus', to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL,
    'kind', c.relkind,
    'row_security', c.relrowsecurity,
    'has_rules', EXISTS (SELECT FROM pg_rewrite WHERE ev_class = $1 AND ev_type <> '1'),
    -- That of a tracked table changes no row.
    'has_triggers', EXISTS (SELECT FROM pg_trigger JOIN family ON tgrelid = family.oid
                            WHERE NOT tgisinternal AND tgfoid::regproc::text <> 'recon._note'),
    'readable', has_table_privilege($1, 'SELECT'),
    'key', coalesce((SELECT names FROM indexes WHERE indisprimary OR indisreplident ORDER BY indisprimary DESC LIMIT 1), '{}'),
    -- An index on a parent says nothing of the tables that inherit from it.
    'unique', (SELECT coalesce(json_agg(names), '[]') FROM indexes
               WHERE is_strict AND indimmediate AND NOT (c.relkind = 'r' AND c.relhassubclass)),
    'columns', (
        SELECT coalesce(json_agg(json_build_object(
            'name', attname,
            'number', attnum,
            'declared', atttypid::int8,
            'modifier', atttypmod,
            'not_null', attnum IN (TABLE never_null),
            'sources', CASE WHEN attgenerated = '' THEN '{}' ELSE ARRAY(
                SELECT source.attname FROM pg_attrdef d
                -- In PostgreSQL 14 it is the column that depends on them, and not its expression.
                JOIN pg_depend ON refclassid = 'pg_class'::regclass AND refobjid = $1 AND refobjsubid <> adnum
                    AND (classid, objid, objsubid) IN (('pg_attrdef'::regclass, d.oid, 0), (refclassid, $1, adnum))
                JOIN pg_attribute source ON source.attrelid = $1 AND source.attnum = refobjsubid
                WHERE adrelid = $1 AND adnum = pg_attribute.attnum) END,
            'readable', has_column_privilege($1, attnum, 'SELECT'),
            'serial', attidentity <> '' OR EXISTS (
                SELECT FROM pg_attrdef d WHERE adrelid = $1 AND adnum = attnum AND pg_get_expr(adbin, adrelid) ^@ 'nextval(')
        ) ORDER BY attnum), '[]')
        FROM pg_attribute WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped),
    'leaves', (
        SELECT coalesce(json_agg(json_build_object(
            'oid', l.oid::int8,
            'name', format('%s.%I', l.relnamespace::regnamespace, l.relname),
            'kind', l.relkind,
            'rows', greatest(l.reltuples, l.relpages * 10)::int8
        ) ORDER BY l.oid), '[]')
        FROM pg_class l WHERE l.oid = ANY (ARRAY(SELECT oid FROM family)) AND l.relkind <> 'p'))
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE c.oid = $1

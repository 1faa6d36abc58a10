-- What a run needs to know of the relation $1, as the JSON of a `Relation`. `is_plain` is replaced by a constant.
-- Where that is true the planner drops most subqueries, which saves a new session a third of the time.
WITH family(oids) AS MATERIALIZED (
    SELECT CASE WHEN is_plain THEN ARRAY[$1] ELSE ARRAY(
        WITH RECURSIVE members(oid) AS (SELECT $1 UNION SELECT inhrelid FROM pg_inherits JOIN members ON inhparent = members.oid)
        TABLE members) END
), attributes AS MATERIALIZED (
    -- From PostgreSQL 18 on, NOT NULL may be NOT VALID. No foreign table enforces it, and a child need not inherit it.
    SELECT attname, attnum, atttypid, atttypmod, attgenerated, attidentity, atthasdef, attnotnull AND (is_plain OR
               NOT EXISTS (SELECT FROM pg_constraint
                           WHERE conrelid = $1 AND contype = 'n' AND conkey = ARRAY[attnum] AND NOT convalidated)
               AND NOT EXISTS (SELECT FROM pg_class WHERE oid = ANY ((TABLE family)::oid[])
                                                      AND (relkind = 'f' OR relkind = 'r' AND relhassubclass))) AS never_null
    FROM pg_attribute WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped
), indexes AS (
    -- PostgreSQL 14 lacks the column that says whether NULLs are distinct.
    SELECT indisprimary, indisreplident, indimmediate, k.names,
           k.not_null OR to_json(i) ->> 'indnullsnotdistinct' = 'true' AS is_strict
    FROM pg_index i, LATERAL (
        SELECT array_agg(attname ORDER BY attnum) AS names, bool_and(never_null) AS not_null
        FROM attributes WHERE attnum = ANY (i.indkey[0:i.indnkeyatts - 1])
    ) k
    WHERE indrelid = $1 AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL
)
SELECT json_build_object(
    'oid', c.oid::int8,
    'schema', (SELECT nspname FROM pg_namespace WHERE oid = c.relnamespace),
    'name', c.relname,
    'encoding', getdatabaseencoding(),
    'has_citus', to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL,
    'kind', c.relkind,
    'row_security', c.relrowsecurity,
    'has_rules', NOT is_plain AND EXISTS (SELECT FROM pg_rewrite WHERE ev_class = $1 AND ev_type <> '1'),
    -- That of a tracked table changes no row.
    'has_triggers', NOT is_plain AND EXISTS (
        SELECT FROM pg_trigger WHERE tgrelid = ANY ((TABLE family)::oid[]) AND NOT tgisinternal AND tgfoid::regproc::text <> 'recon._note'),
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
            'not_null', never_null,
            'sources', CASE WHEN is_plain OR attgenerated = '' THEN '{}' ELSE ARRAY(
                SELECT source.attname FROM pg_attrdef d
                -- In PostgreSQL 14 it is the column that depends on them, and not its expression.
                JOIN pg_depend ON refclassid = 'pg_class'::regclass AND refobjid = $1 AND refobjsubid <> adnum
                    AND (classid, objid, objsubid) IN (('pg_attrdef'::regclass, d.oid, 0), (refclassid, $1, adnum))
                JOIN attributes source ON source.attnum = refobjsubid
                WHERE adrelid = $1 AND adnum = attributes.attnum) END,
            'readable', has_column_privilege($1, attnum, 'SELECT'),
            'serial', attidentity <> '' OR atthasdef AND EXISTS (
                SELECT FROM pg_attrdef d WHERE adrelid = $1 AND adnum = attnum AND pg_get_expr(adbin, adrelid) ^@ 'nextval(' OFFSET 0)
        ) ORDER BY attnum), '[]')
        FROM attributes),
    'leaves', (
        SELECT coalesce(json_agg(json_build_object(
            'oid', l.oid::int8,
            'name', format('%s.%I', l.relnamespace::regnamespace, l.relname),
            'kind', l.relkind,
            -- That access method has this OID in every release.
            'is_heap', l.relam = 2::oid,
            'rows', greatest(l.reltuples, l.relpages * 10)::int8
        ) ORDER BY l.oid), '[]')
        FROM pg_class l WHERE l.oid = ANY ((TABLE family)::oid[]) AND l.relkind <> 'p'))
FROM pg_class c WHERE c.oid = $1

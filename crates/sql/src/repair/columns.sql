-- The `Constraints` on each of the columns named $2 of the tables $1, or of their partitions and children, as JSON.
WITH RECURSIVE copies(position, rel, name) AS (
    SELECT position, rel, name FROM unnest($1, $2) WITH ORDINALITY c(rel, name, position)
    UNION
    SELECT position, inhrelid, name FROM pg_inherits JOIN copies ON inhparent = rel
), facts AS (
    SELECT position, i.indexes,
        NOT a.attnotnull AND NOT i.nulls_collide AND NOT (SELECT typnotnull FROM pg_type WHERE oid = a.atttypid) AS nullable,
        EXISTS (SELECT FROM pg_constraint WHERE confrelid = rel AND confupdtype IN ('c', 'n', 'd') AND attnum = ANY (confkey)) AS acts,
        EXISTS (SELECT FROM pg_constraint WHERE confrelid = rel AND confupdtype = 'c' AND attnum = ANY (confkey)) AS followed,
        EXISTS (SELECT FROM pg_constraint WHERE confrelid = rel AND confupdtype IN ('c', 'n', 'd') AND confkey && g.derived)
            AS feeds_reference,
        EXISTS (
            SELECT FROM pg_depend
            WHERE classid = 'pg_class'::regclass AND objid = rel AND objsubid = attnum
              AND refclassid = 'pg_class'::regclass AND refobjid = rel AND refobjsubid = 0 AND deptype = 'i') AS partitions,
        EXISTS (
            SELECT FROM pg_constraint JOIN pg_class ON pg_class.oid = confrelid
            WHERE confrelid = rel AND relispartition AND conparentid = 0 AND confdeltype IN ('c', 'n', 'd')) AS referenced_alone,
        EXISTS (SELECT FROM pg_trigger WHERE tgrelid = rel AND tgattr::int2[] && (g.derived || attnum)) AS named
    FROM copies JOIN pg_attribute a ON attrelid = rel AND attname = name,
    LATERAL (
        -- The generated columns that are computed from it.
        SELECT ARRAY(
            SELECT adnum FROM pg_attrdef JOIN pg_depend ON classid = 'pg_attrdef'::regclass AND objid = pg_attrdef.oid
            WHERE adrelid = rel AND refclassid = 'pg_class'::regclass AND refobjid = rel AND refobjsubid = attnum AND adnum <> attnum
        ) AS derived
    ) g,
    LATERAL (
        SELECT coalesce(bool_or(nulls_equal), false) AS nulls_collide,
            array_agg(jsonb_build_object('immediate', indimmediate, 'nulls_collide', nulls_equal, 'equal', ARRAY(
                SELECT k.attname FROM generate_series(0, indnkeyatts - 1) AS n
                JOIN pg_attribute k ON k.attrelid = rel AND k.attnum = indkey[n] AND k.attcollation = indcollation[n]
                JOIN pg_opclass ON pg_opclass.oid = indclass[n]
                WHERE NOT indisexclusion AND opcdefault AND k.attgenerated = '' ORDER BY k.attname))) AS indexes
        -- PostgreSQL 14 lacks the column.
        FROM pg_index, LATERAL (SELECT to_jsonb(pg_index) @> '{"indnullsnotdistinct": true}') AS n(nulls_equal)
        WHERE indrelid = rel AND (indisunique OR indisexclusion)
          AND NOT EXISTS (SELECT FROM pg_constraint WHERE conindid = indexrelid AND contype <> 'f' AND condeferred)
          AND (indkey::int2[] && (g.derived || attnum) OR EXISTS (
              SELECT FROM pg_depend
              WHERE classid = 'pg_class'::regclass AND objid = indexrelid AND refobjid = rel AND refobjsubid = attnum))
    ) i
)
SELECT json_agg(constraints ORDER BY position) FROM (
    SELECT position, json_build_object(
        'indexes', coalesce(jsonb_agg(DISTINCT index) FILTER (WHERE index IS NOT NULL), '[]'),
        'partitions', bool_or(partitions),
        'nullable', bool_and(nullable),
        'acts', bool_or(acts),
        'followed', bool_or(followed),
        'irreversible', bool_or(feeds_reference) OR (bool_or(partitions) AND bool_or(referenced_alone)),
        'named_by_trigger', bool_or(named)) AS constraints
    FROM facts LEFT JOIN unnest(indexes) AS index ON true GROUP BY position
) columns

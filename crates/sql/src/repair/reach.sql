-- The `Reach` of a write that passes through the relations $1, as JSON.
WITH RECURSIVE family(oid) AS (
    SELECT unnest($1) UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = family.oid
), actions AS (
    SELECT confrelid, conrelid, confupdtype, confdeltype FROM pg_constraint
    WHERE contype = 'f' AND (confupdtype IN ('c', 'n', 'd') OR confdeltype IN ('c', 'n', 'd'))
), followers(oid) AS (
    SELECT conrelid FROM actions JOIN family ON confrelid = family.oid
    UNION
    SELECT next.oid FROM followers, LATERAL (
        SELECT conrelid FROM actions WHERE confrelid = followers.oid
        UNION ALL
        SELECT inhrelid FROM pg_inherits WHERE inhparent = followers.oid
    ) next(oid)
), members AS (
    SELECT ARRAY(SELECT oid FROM family) AS oids
)
SELECT json_build_object(
    'family', oids::int8[],
    'circular', EXISTS (SELECT FROM followers WHERE oid = ANY (oids)),
    'deletes_update', EXISTS (
        SELECT FROM actions WHERE conrelid = ANY (oids) AND (
            confdeltype IN ('n', 'd') AND confrelid = ANY (oids)
            OR (confdeltype IN ('n', 'd') OR confupdtype IN ('c', 'n', 'd'))
               AND confrelid IN (SELECT oid FROM followers WHERE oid <> ALL (oids)))),
    'has_rules', EXISTS (SELECT FROM pg_rewrite WHERE ev_class = ANY ($1) AND ev_type <> '1'),
    'local', EXISTS (SELECT FROM pg_class WHERE oid = ANY (oids) AND relkind = 'r'),
    'foreign', EXISTS (SELECT FROM pg_foreign_table WHERE ftrelid = ANY (oids)),
    'postgres_fdw', EXISTS (
        SELECT FROM pg_foreign_table
        WHERE ftrelid = ANY (oids) AND (
            SELECT prosrc = 'postgres_fdw_handler' FROM pg_proc WHERE oid = (
                SELECT fdwhandler FROM pg_foreign_data_wrapper WHERE oid = (
                    SELECT srvfdw FROM pg_foreign_server WHERE oid = ftserver)))),
    -- In tgtype, 64 is INSTEAD OF, 16 is UPDATE and 8 is DELETE.
    'updates_instead', EXISTS (SELECT FROM pg_trigger WHERE tgrelid = ANY ($1) AND tgtype & 80 = 80),
    'deletes_instead', EXISTS (SELECT FROM pg_trigger WHERE tgrelid = ANY ($1) AND tgtype & 72 = 72))
FROM members

-- The `Witnesses` of an update of the relations $1, as JSON.
WITH RECURSIVE updated(oid) AS (
    SELECT unnest($1)
    UNION
    SELECT next.oid FROM updated, LATERAL (
        SELECT conrelid FROM pg_constraint WHERE confrelid = updated.oid AND confupdtype IN ('c', 'n', 'd')
        UNION ALL
        SELECT inhrelid FROM pg_inherits WHERE inhparent = updated.oid
    ) next(oid)
), triggers AS (
    -- In tgtype, 16 is UPDATE. A row that moves to another partition is deleted and inserted.
    SELECT tgrelid, tgname, tgdeferrable, tginitdeferred
    FROM pg_trigger JOIN updated ON tgrelid = updated.oid JOIN pg_class c ON c.oid = tgrelid
    WHERE NOT tgisinternal AND tgenabled <> 'D' AND (tgtype & 16 <> 0 OR relispartition)
      -- That of a tracked table keeps no value that anything reads as data.
      AND tgfoid::regproc::text <> 'recon._note'
), watching(oid) AS (
    SELECT tgrelid FROM triggers
    UNION SELECT ev_class FROM pg_rewrite JOIN updated ON ev_class = updated.oid WHERE ev_type = '2'
    UNION SELECT ftrelid FROM pg_foreign_table JOIN updated ON ftrelid = updated.oid
)
SELECT json_build_object(
    'any', EXISTS (SELECT FROM watching),
    'deferrable', ARRAY(SELECT json_build_array(tgrelid::int8, quote_ident(tgname), tginitdeferred)
                        FROM triggers WHERE tgdeferrable ORDER BY tgname),
    'unwatched', ARRAY(SELECT oid::int8 FROM updated EXCEPT SELECT oid::int8 FROM watching))

-- Each `Reference` among the relations $1, as one JSON array. An action carries a write on through any other table.
WITH RECURSIVE keys AS (
    SELECT conrelid AS child, confrelid AS parent,
           confupdtype IN ('c', 'n', 'd') OR confdeltype IN ('c', 'n', 'd') AS acts,
           confupdtype IN ('c', 'n', 'd') OR confdeltype IN ('n', 'd') AS updates
    FROM pg_constraint WHERE contype = 'f'
), reached AS (
    SELECT * FROM keys WHERE parent = ANY ($1)
    UNION
    SELECT keys.child, reached.parent, keys.acts, keys.updates
    FROM reached JOIN keys ON keys.parent = reached.child WHERE reached.acts
)
SELECT coalesce(json_agg(json_build_object(
    'child', child::int8, 'parent', parent::int8, 'acts', acts, 'updates', updates)), '[]')
FROM reached WHERE child = ANY ($1)

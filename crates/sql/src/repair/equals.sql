-- For each of the types $1, the equality operator that its indexes use, as SQL, or null. The whole is JSON.
-- An array or a composite type has one only if all that it holds has.
WITH RECURSIVE held(whole, oid) AS (
    SELECT oid, oid FROM unnest($1) AS oid
    UNION
    SELECT whole, part FROM held JOIN pg_type t USING (oid), LATERAL (
        SELECT typbasetype WHERE typtype = 'd'
        UNION ALL SELECT typelem WHERE typsubscript = 'array_subscript_handler'::regproc
        UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0 AND NOT attisdropped
    ) AS parts(part)
), operators AS (
    SELECT whole, t.oid, (
        SELECT (SELECT format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname) FROM pg_operator
                WHERE oid = (SELECT amopopr FROM pg_amop
                             WHERE amopfamily = opcfamily AND amoplefttype = opcintype AND amoprighttype = opcintype
                               AND amopstrategy = CASE opcmethod WHEN 403 THEN 3 ELSE 1 END))
        -- The methods 403 and 405 are btree and hash.
        FROM pg_opclass WHERE opcdefault AND opcmethod IN (403, 405) AND opcintype = ANY (ARRAY[t.oid, CASE
                WHEN typsubscript = 'array_subscript_handler'::regproc THEN 'anyarray'::regtype
                WHEN typtype = 'e' THEN 'anyenum' WHEN typtype = 'r' THEN 'anyrange'
                WHEN typtype = 'm' THEN 'anymultirange' WHEN typtype = 'c' THEN 'record' END::oid]
            || ARRAY(SELECT casttarget FROM pg_cast WHERE castsource = t.oid AND castmethod = 'b' AND castcontext = 'i'))
        ORDER BY opcmethod, opcintype <> t.oid, opcintype <> 'text'::regtype LIMIT 1) AS operator
    FROM held JOIN pg_type t USING (oid) WHERE typtype <> 'd'
)
SELECT coalesce(json_agg((
    SELECT min(operator) FILTER (WHERE oid = whole) FROM operators WHERE whole = asked HAVING every(operator IS NOT NULL)
) ORDER BY position), '[]')
FROM unnest($1) WITH ORDINALITY AS types(asked, position)

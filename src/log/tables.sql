-- What `LogTables` holds, given the names of the log and of its twin.
SELECT json_build_object(
    'log', log.oid::int8,
    -- Before the update, a table of that name is somebody else's.
    'twin', (SELECT objid::int8 FROM pg_depend JOIN pg_extension ON pg_extension.oid = refobjid
             WHERE classid = 'pg_class'::regclass AND objid = to_regclass($2)
               AND deptype = 'e' AND extname = 'robust_recon'),
    'owner', relowner::int8,
    'is_published', EXISTS (SELECT FROM pg_publication WHERE puballtables)
                    OR EXISTS (SELECT FROM pg_publication_namespace WHERE pnnspid = relnamespace)
                    OR EXISTS (SELECT FROM pg_publication_rel WHERE prrelid = log.oid),
    'role', current_user)
FROM pg_class AS log WHERE log.oid = to_regclass($1)

-- What `Installation` holds, given the peer. No row if dblink is not installed.
SELECT json_build_object(
    'schema', schema,
    'is_busy', format('%s.dblink_is_busy(text)', schema)::regprocedure::int8,
    'disconnect', format('%s.dblink_disconnect(text)', schema)::regprocedure::int8,
    'connect', connect.oid::int8,
    'library', connect.probin,
    'may_connect', has_function_privilege(connect.oid, 'EXECUTE'),
    'may_use_server', (
        SELECT has_server_privilege(server.oid, 'USAGE')
               AND EXISTS (SELECT FROM pg_user_mappings
                           WHERE srvid = server.oid AND (umuser = 0 OR usename = current_user))
        FROM pg_foreign_server AS server WHERE srvname::text = $1))
FROM (SELECT extnamespace::regnamespace FROM pg_extension WHERE extname = 'dblink') AS dblink (schema),
     LATERAL (SELECT oid, probin FROM pg_proc
              WHERE pronamespace = schema AND proname = 'dblink_connect'
                AND proargtypes = format('%1$s %1$s', 'text'::regtype::oid)::oidvector) AS connect

-- robust_recon 0.1.0 to 0.2.0. A new installation runs the script of 0.1.0, and then this one.
\echo Use "ALTER EXTENSION robust_recon UPDATE" to load this file. \quit

-- Live runs

CREATE FUNCTION recon.push(
    peer text, rel regclass, tolerance float8 DEFAULT NULL,
    vector text DEFAULT NULL, metric text DEFAULT NULL, key text DEFAULT NULL, ignore text DEFAULT NULL,
    filter text DEFAULT NULL, remote_rel text DEFAULT NULL, seed bigint DEFAULT NULL,
    inserts boolean DEFAULT true, updates boolean DEFAULT true, deletes boolean DEFAULT false,
    dry_run boolean DEFAULT false, max_changes bigint DEFAULT NULL, max_fraction float8 DEFAULT 0.5
) RETURNS SETOF recon.report
    LANGUAGE c VOLATILE ROWS 1 AS 'MODULE_PATHNAME', 'recon_push';
COMMENT ON FUNCTION recon.push IS
    'Repairs the peer''s table from a local one, and commits there. Extra rows stay unless deletes is true.';

-- Citus

CREATE FUNCTION recon._add_shard_row(recon.sketch, bytea, record) RETURNS recon.sketch
    LANGUAGE c STABLE PARALLEL SAFE COST 200 AS 'MODULE_PATHNAME', 'recon_add_shard_row';
COMMENT ON FUNCTION recon._add_shard_row IS
    'Internal: a step of recon._sketch_shards.';

CREATE AGGREGATE recon._sketch_shards(bytea, record) (
    SFUNC = recon._add_shard_row, STYPE = recon.sketch, SSPACE = 1048576, COMBINEFUNC = recon.add, PARALLEL = SAFE
);
COMMENT ON AGGREGATE recon._sketch_shards(bytea, record) IS
    'Internal: sketches the rows of a table on Citus''s workers.';

CREATE FUNCTION recon._shortlist_row(bytea, bytea, record) RETURNS bytea
    LANGUAGE c STABLE PARALLEL SAFE COST 200 AS 'MODULE_PATHNAME', 'recon_shortlist_row';
COMMENT ON FUNCTION recon._shortlist_row IS
    'Internal: a step of recon._shortlist_shards.';

CREATE AGGREGATE recon._shortlist_shards(bytea, record) (
    SFUNC = recon._shortlist_row, STYPE = bytea, SSPACE = 1048576, COMBINEFUNC = pg_catalog.byteacat
);
COMMENT ON AGGREGATE recon._shortlist_shards(bytea, record) IS
    'Internal: chooses on Citus''s workers the rows that recon.measure needs.';

-- Tracked tables

CREATE FUNCTION recon.track(
    rel regclass, tolerance float8 DEFAULT NULL,
    vector text DEFAULT NULL, metric text DEFAULT NULL, key text DEFAULT NULL, ignore text DEFAULT NULL,
    filter text DEFAULT NULL, seed bigint DEFAULT NULL, build boolean DEFAULT true
) RETURNS void
    LANGUAGE c VOLATILE AS 'MODULE_PATHNAME', 'recon_track';
COMMENT ON FUNCTION recon.track IS
    'Keeps a table''s checksums current, so that a live run reads only the rows that were written or that differ.';

CREATE FUNCTION recon.refresh(rel regclass DEFAULT NULL, rebuild boolean DEFAULT false) RETURNS bigint
    LANGUAGE c VOLATILE AS 'MODULE_PATHNAME', 'recon_refresh';
COMMENT ON FUNCTION recon.refresh IS
    'Takes the written rows into the checksums of a tracked table, or of all that the role owns, and counts them.';

CREATE FUNCTION recon.untrack(rel regclass) RETURNS void
    LANGUAGE c VOLATILE AS 'MODULE_PATHNAME', 'recon_untrack';
COMMENT ON FUNCTION recon.untrack IS
    'Stops tracking a table, and deletes its checksums.';

CREATE FUNCTION recon._tracked() RETURNS TABLE (
    rel regclass, tolerance float8, rows bigint, pending bigint, bytes bigint, refreshed timestamptz,
    usable boolean, reason text, details jsonb
)
    LANGUAGE c VOLATILE ROWS 10 AS 'MODULE_PATHNAME', 'recon_tracked';
COMMENT ON FUNCTION recon._tracked IS
    'Internal: the rows of recon.tracked.';

CREATE VIEW recon.tracked AS SELECT * FROM recon._tracked();
COMMENT ON VIEW recon.tracked IS
    'The tracked tables that the current role owns or may read.';
GRANT SELECT ON recon.tracked TO PUBLIC;

CREATE FUNCTION recon._note() RETURNS trigger
    LANGUAGE c VOLATILE AS 'MODULE_PATHNAME', 'recon_note';
COMMENT ON FUNCTION recon._note IS
    'Internal: notes the key of a row that was written to a tracked table.';

-- The library writes it as a table. As a materialized view it is logged, yet no publication can carry it. Vacuum must
-- not truncate it, which would make writers wait.
CREATE MATERIALIZED VIEW recon.tracking USING heap
    WITH (toast_tuple_target = 8160, vacuum_truncate = false, autovacuum_vacuum_scale_factor = 0.05)
    AS SELECT 0::oid AS rel, 0::bigint AS slot, ''::bytea AS data WHERE false;
CREATE INDEX tracking_slots ON recon.tracking (rel, slot);
COMMENT ON MATERIALIZED VIEW recon.tracking IS
    'Internal: the checksums and the written keys of all tracked tables. Read recon.tracked.';

CREATE FUNCTION recon._sweep() RETURNS void
    LANGUAGE c VOLATILE AS 'MODULE_PATHNAME', 'recon_sweep';
COMMENT ON FUNCTION recon._sweep IS
    'Internal: deletes what is stored for tables that are no longer tracked.';

-- It is not in C, so that no other DROP needs the library. The role that drops need not be able to use this schema.
CREATE FUNCTION recon._after_drop() RETURNS event_trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (SELECT FROM pg_event_trigger_dropped_objects()
               WHERE object_type = 'trigger' AND address_names[3] ^@ 'recon_track_') THEN
        PERFORM recon._sweep();
    END IF;
END $$;
COMMENT ON FUNCTION recon._after_drop IS
    'Internal: deletes the checksums of a tracked table that was dropped.';

CREATE EVENT TRIGGER robust_recon_after_drop ON sql_drop EXECUTE FUNCTION recon._after_drop();
ALTER EVENT TRIGGER robust_recon_after_drop ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER robust_recon_after_drop IS
    'Deletes the checksums of a tracked table that was dropped.';

-- Any role may create a partition of its tracked table and read the view, whatever default privileges say.
GRANT EXECUTE ON FUNCTION recon._note, recon._tracked TO PUBLIC;

-- It holds the keys of other roles' tables.
DO $$
DECLARE
    grantees text := (SELECT string_agg(DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END, ', ')
                      FROM pg_class, aclexplode(relacl) WHERE oid = 'recon.tracking'::regclass AND grantee <> relowner);
BEGIN
    IF grantees IS NOT NULL THEN
        EXECUTE format('REVOKE ALL ON recon.tracking FROM %s', grantees);
    END IF;
END $$;

-- Past runs

-- A subscriber may lack our tables, and no publication carries an unlogged one.
CREATE UNLOGGED TABLE recon.run_log_unlogged (LIKE recon.run_log);
COMMENT ON TABLE recon.run_log_unlogged IS
    'Internal: takes the place of recon.run_log while a publication would carry that. Read recon.runs.';
SELECT pg_catalog.pg_extension_config_dump('recon.run_log_unlogged', '');

-- A view that named the unlogged table could not be planned on a standby.
CREATE FUNCTION recon._runs() RETURNS recon.run_log[]
    LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'recon_runs';
COMMENT ON FUNCTION recon._runs() IS
    'Internal: the rows of recon.runs.';
GRANT EXECUTE ON FUNCTION recon._runs() TO PUBLIC;

CREATE OR REPLACE VIEW recon.runs WITH (security_barrier) AS
    SELECT finished, rel, peer, inserted, updated, deleted, skipped, missing, extra, changed, local_rows, remote_rows,
           bytes_sent, bytes_received, round_trips, method, resolution, seconds, details
    FROM pg_catalog.unnest(recon._runs());

-- A GRANT or a REVOKE that runs through this is the administrator's, and so is in a dump.
CREATE FUNCTION recon._as_administrator(command text) RETURNS text
    LANGUAGE c AS 'MODULE_PATHNAME', 'recon_as_administrator';

-- Whoever could dump and restore the log can do so with its twin.
DO $$
DECLARE
    reader record;
BEGIN
    EXECUTE format('ALTER TABLE recon.run_log_unlogged OWNER TO %s',
                   (SELECT relowner::regrole FROM pg_class WHERE oid = 'recon.run_log'::regclass));
    GRANT SELECT, INSERT ON recon.run_log_unlogged TO pg_database_owner;
    FOR reader IN
        SELECT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS name
        FROM pg_class, aclexplode(relacl) WHERE oid = 'recon.run_log'::regclass AND privilege_type = 'SELECT'
    LOOP
        PERFORM recon._as_administrator(format('GRANT SELECT ON recon.run_log_unlogged TO %s', reader.name));
    END LOOP;
END $$;

-- What default privileges gave away

-- With TRIGGER on the log a role could run code as its owner, and with CREATE on the schema as any caller. SELECT stays,
-- since pg_dump needs it. CASCADE takes what a role has passed on, and a table's REVOKE covers its columns.
DO $$
DECLARE
    given record;
BEGIN
    FOR given IN
        WITH objects (object, owner, acl, is_log) AS (
            SELECT format('TABLE recon.%I', relname), relowner, acl, relkind = 'r'
            FROM pg_class, LATERAL (SELECT relacl UNION ALL SELECT attacl FROM pg_attribute WHERE attrelid = oid) AS acls (acl)
            WHERE oid IN ('recon.run_log'::regclass, 'recon.run_log_unlogged'::regclass, 'recon.runs'::regclass,
                          'recon.tracked'::regclass)
            UNION ALL
            SELECT 'SCHEMA recon', nspowner, nspacl, false FROM pg_namespace WHERE nspname = 'recon'
        )
        SELECT object, string_agg(DISTINCT privilege_type, ', ' ORDER BY privilege_type) AS privileges,
               CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS name
        FROM objects, aclexplode(acl)
        WHERE grantor = owner AND grantee <> owner AND privilege_type NOT IN ('SELECT', 'USAGE')
          AND NOT (is_log AND grantee = 'pg_database_owner'::regrole AND privilege_type = 'INSERT')
        GROUP BY object, grantee ORDER BY object, name
    LOOP
        PERFORM recon._as_administrator(format('REVOKE %s ON %s FROM %s CASCADE', given.privileges, given.object, given.name));
        RAISE WARNING 'revoked % on % from %', given.privileges, lower(given.object), given.name
            USING HINT = 'Only the extension may write to its log or add to its schema. SELECT and USAGE are kept.';
    END LOOP;
END $$;

DROP FUNCTION recon._as_administrator(text);

DO $$
DECLARE
    planted record;
BEGIN
    FOR planted IN
        SELECT tgname, tgrelid::regclass AS rel, tgfoid::regprocedure AS function FROM pg_trigger
        WHERE tgrelid IN ('recon.run_log'::regclass, 'recon.runs'::regclass) AND NOT tgisinternal ORDER BY tgname
    LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', planted.tgname, planted.rel);
        RAISE WARNING 'dropped the trigger % on %', quote_ident(planted.tgname), planted.rel
            USING HINT = format('Check what %s does: it may have run as a superuser.', planted.function);
    END LOOP;

    -- An overload that fits the arguments better is called in place of ours. Renaming it loses nothing.
    FOR planted IN
        WITH ours AS (
            SELECT objid FROM pg_depend JOIN pg_extension ON pg_extension.oid = refobjid
            WHERE classid = 'pg_proc'::regclass AND deptype = 'e' AND extname = 'robust_recon'
        )
        SELECT f.oid, f.oid::regprocedure::text AS signature, proname, rolname
        FROM pg_proc AS f JOIN pg_roles ON pg_roles.oid = proowner
        WHERE pronamespace = 'recon'::regnamespace AND NOT rolsuper AND f.oid NOT IN (TABLE ours)
          AND proname IN (SELECT proname FROM pg_proc WHERE oid IN (TABLE ours))
    LOOP
        IF starts_with(planted.proname, '_') THEN
            EXECUTE format('ALTER ROUTINE %s RENAME TO %I', planted.signature, 'disabled_' || planted.oid);
            RAISE WARNING 'renamed %, which overloads an internal function, to disabled_%', planted.signature, planted.oid
                USING HINT = format('Check what it does: %I owns it, and it may have run as any caller.', planted.rolname);
        ELSE
            RAISE WARNING '% overloads a function of the extension', planted.signature
                USING HINT = format('Drop it unless you trust %I, who owns it: it runs as its caller.', planted.rolname);
        END IF;
    END LOOP;
END $$;

-- The view of 0.1.0 passed an UPDATE or a DELETE on to the log. This comes last, as the block above drops any trigger.
CREATE FUNCTION recon._change_run() RETURNS trigger
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    columns text := (SELECT string_agg(quote_ident(attname), ', ' ORDER BY attnum) FROM pg_attribute
                     WHERE attrelid = TG_RELID AND attnum > 0);
    command text := CASE TG_OP WHEN 'DELETE' THEN 'DELETE FROM recon.%I' ELSE 'UPDATE recon.%I SET (%s) = (SELECT ($2).*)' END;
    log text;
    changed bigint;
BEGIN
    -- The twin comes first, since a publication may refuse any change to the other.
    FOREACH log IN ARRAY ARRAY['run_log_unlogged', 'run_log'] LOOP
        EXECUTE format(command, log, columns) || ' WHERE (role, finished, rel) = (CURRENT_USER::text, ($1).finished, ($1).rel)'
            USING OLD, NEW;
        GET DIAGNOSTICS changed = ROW_COUNT;
        IF changed > 0 THEN
            RETURN CASE TG_OP WHEN 'DELETE' THEN OLD ELSE NEW END;
        END IF;
    END LOOP;
    RETURN NULL;
END $$;
COMMENT ON FUNCTION recon._change_run IS
    'Internal: passes an update or a delete of recon.runs on to the log.';

CREATE TRIGGER change_run INSTEAD OF UPDATE OR DELETE ON recon.runs FOR EACH ROW EXECUTE FUNCTION recon._change_run();

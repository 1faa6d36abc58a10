-- robust_recon 0.1.0. A released script never changes: a new version adds an upgrade script beside it.
\echo Use "CREATE EXTENSION robust_recon" to load this file. \quit

CREATE SCHEMA recon;
COMMENT ON SCHEMA recon IS 'Finds and repairs the rows that really differ between two drifted copies of a table.';
GRANT USAGE ON SCHEMA recon TO PUBLIC;

-- The sketch type

CREATE TYPE recon.sketch;

CREATE FUNCTION recon._sketch_in(cstring) RETURNS recon.sketch
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'recon_sketch_in';
COMMENT ON FUNCTION recon._sketch_in IS
    'Internal: reads the text form of a sketch.';

CREATE FUNCTION recon._sketch_out(recon.sketch) RETURNS cstring
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'recon_sketch_out';
COMMENT ON FUNCTION recon._sketch_out IS
    'Internal: writes the text form of a sketch.';

CREATE FUNCTION recon._sketch_receive(internal) RETURNS recon.sketch
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'recon_sketch_receive';
COMMENT ON FUNCTION recon._sketch_receive IS
    'Internal: reads the binary form of a sketch.';

CREATE FUNCTION recon._sketch_send(recon.sketch) RETURNS bytea
    LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE AS 'byteasend';
COMMENT ON FUNCTION recon._sketch_send IS
    'Internal: writes the binary form of a sketch.';

-- A sketch does not compress, so its storage does not try.
CREATE TYPE recon.sketch (
    INPUT = recon._sketch_in, OUTPUT = recon._sketch_out, RECEIVE = recon._sketch_receive, SEND = recon._sketch_send,
    INTERNALLENGTH = VARIABLE, STORAGE = external
);
COMMENT ON TYPE recon.sketch IS
    'A small summary of a table, from which another copy can recover the rows that differ.';

CREATE FUNCTION recon._sketch_from_bytea(bytea) RETURNS recon.sketch
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'recon_sketch_from_bytea';
COMMENT ON FUNCTION recon._sketch_from_bytea IS
    'Internal: checks bytes and takes them as a sketch.';

CREATE CAST (bytea AS recon.sketch) WITH FUNCTION recon._sketch_from_bytea AS ASSIGNMENT;
COMMENT ON CAST (bytea AS recon.sketch) IS 'Checks bytes and takes them as a sketch.';
CREATE CAST (recon.sketch AS bytea) WITHOUT FUNCTION AS ASSIGNMENT;
COMMENT ON CAST (recon.sketch AS bytea) IS 'The bytes of a sketch.';

-- Results

CREATE TYPE recon.difference AS (kind text, key jsonb, distance float8, columns text[], error float8, data jsonb);
COMMENT ON TYPE recon.difference IS
    'A row that is missing locally, extra locally, or changed.';

CREATE TYPE recon.report AS (
    inserted bigint, updated bigint, deleted bigint, skipped bigint, missing bigint, extra bigint, changed bigint,
    local_rows bigint, remote_rows bigint, bytes_sent bigint, bytes_received bigint, round_trips bigint,
    method text, resolution float8, seconds float8, details jsonb
);
COMMENT ON TYPE recon.report IS
    'What a call found, wrote and cost.';

-- Sketches of tables

CREATE FUNCTION recon.sketch_table(
    rel regclass, tolerance float8 DEFAULT NULL, capacity int DEFAULT NULL,
    vector text DEFAULT NULL, metric text DEFAULT NULL, key text DEFAULT NULL, ignore text DEFAULT NULL,
    filter text DEFAULT NULL, seed bigint DEFAULT NULL, shape recon.sketch DEFAULT NULL
) RETURNS recon.sketch
    LANGUAGE c VOLATILE AS 'MODULE_PATHNAME', 'recon_sketch_table';
COMMENT ON FUNCTION recon.sketch_table IS
    'Sketches a table, with room for capacity (100) rows that differ by more than tolerance.';

CREATE FUNCTION recon.decode(
    remote recon.sketch, rel regclass, vector text DEFAULT NULL, ignore text DEFAULT NULL, filter text DEFAULT NULL
) RETURNS SETOF recon.difference
    LANGUAGE c VOLATILE ROWS 100 AS 'MODULE_PATHNAME', 'recon_decode';
COMMENT ON FUNCTION recon.decode(recon.sketch, regclass, text, text, text) IS
    'Lists the rows that differ between a sketched table and a local one.';

CREATE FUNCTION recon.missing(
    remote recon.sketch, local anyelement,
    vector text DEFAULT NULL, ignore text DEFAULT NULL, filter text DEFAULT NULL
) RETURNS SETOF anyelement
    LANGUAGE c VOLATILE ROWS 100 AS 'MODULE_PATHNAME', 'recon_missing';
COMMENT ON FUNCTION recon.missing IS
    'Returns the sketched rows that the local table lacks. Pass NULL::table as local.';

CREATE FUNCTION recon.apply(
    remote recon.sketch, rel regclass, vector text DEFAULT NULL, ignore text DEFAULT NULL, filter text DEFAULT NULL,
    inserts boolean DEFAULT true, updates boolean DEFAULT true, deletes boolean DEFAULT false,
    dry_run boolean DEFAULT false, max_changes bigint DEFAULT NULL, max_fraction float8 DEFAULT 0.5
) RETURNS SETOF recon.report
    LANGUAGE c VOLATILE ROWS 1 AS 'MODULE_PATHNAME', 'recon_apply';
COMMENT ON FUNCTION recon.apply IS
    'Repairs a local table from a sketch. Extra rows stay unless deletes is true.';

-- Sketches of any query

CREATE FUNCTION recon.empty_sketch(
    tolerance float8 DEFAULT NULL, capacity int DEFAULT NULL, metric text DEFAULT NULL, levels int DEFAULT NULL,
    seed bigint DEFAULT NULL
) RETURNS recon.sketch
    LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'recon_empty_sketch';
COMMENT ON FUNCTION recon.empty_sketch IS
    'A sketch of no rows, to pass as the shape of others.';

CREATE FUNCTION recon.add(a recon.sketch, b recon.sketch) RETURNS recon.sketch
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'recon_add';
COMMENT ON FUNCTION recon.add IS
    'The sketch of the rows of two sketches with the same settings.';

CREATE FUNCTION recon.subtract(a recon.sketch, b recon.sketch) RETURNS recon.sketch
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'recon_subtract';
COMMENT ON FUNCTION recon.subtract IS
    'The rows of a less the rows of b. Decode subtract(remote, local) for the differences.';

CREATE OPERATOR recon.+ (LEFTARG = recon.sketch, RIGHTARG = recon.sketch, FUNCTION = recon.add);
COMMENT ON OPERATOR recon.+ (recon.sketch, recon.sketch) IS 'The same as recon.add.';

CREATE OPERATOR recon.- (LEFTARG = recon.sketch, RIGHTARG = recon.sketch, FUNCTION = recon.subtract);
COMMENT ON OPERATOR recon.- (recon.sketch, recon.sketch) IS 'The same as recon.subtract.';

CREATE FUNCTION recon.decode(difference recon.sketch) RETURNS SETOF recon.difference
    LANGUAGE c VOLATILE ROWS 100 AS 'MODULE_PATHNAME', 'recon_decode_difference';
COMMENT ON FUNCTION recon.decode(recon.sketch) IS
    'Lists the differences in subtract(remote, local), without either table.';

CREATE FUNCTION recon.describe(
    recon.sketch,
    OUT format int, OUT metric text, OUT dimensions int, OUT tolerance float8, OUT capacity int, OUT levels int,
    OUT seed bigint, OUT rows bigint, OUT bytes bigint, OUT details jsonb
) RETURNS record
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'recon_describe';
COMMENT ON FUNCTION recon.describe IS
    'The settings, size and columns of a sketch.';

CREATE FUNCTION recon.emd(
    a regclass, b regclass, k int DEFAULT 0, vector text DEFAULT NULL, metric text DEFAULT NULL
) RETURNS float8
    LANGUAGE c VOLATILE AS 'MODULE_PATHNAME', 'recon_emd';
COMMENT ON FUNCTION recon.emd IS
    'The exact earth mover''s distance between the vectors of two tables, leaving out the k worst pairs.';

-- The cost of a function that hashes a row is what makes the planner give the scan parallel workers.
CREATE FUNCTION recon._add_vector(internal, anyelement) RETURNS internal
    LANGUAGE c IMMUTABLE PARALLEL SAFE COST 200 AS 'MODULE_PATHNAME', 'recon_add_vector';
COMMENT ON FUNCTION recon._add_vector(internal, anyelement) IS
    'Internal: a step of recon.sketch_agg.';

CREATE FUNCTION recon._add_vector(internal, anyelement, recon.sketch) RETURNS internal
    LANGUAGE c IMMUTABLE PARALLEL SAFE COST 200 AS 'MODULE_PATHNAME', 'recon_add_vector';
COMMENT ON FUNCTION recon._add_vector(internal, anyelement, recon.sketch) IS
    'Internal: a step of recon.sketch_agg.';

CREATE FUNCTION recon._add_sketch(internal, recon.sketch) RETURNS internal
    LANGUAGE c IMMUTABLE PARALLEL SAFE COST 200 AS 'MODULE_PATHNAME', 'recon_add_sketch';
COMMENT ON FUNCTION recon._add_sketch IS
    'Internal: a step of recon.merge_agg.';

CREATE FUNCTION recon._add_row(internal, bytea, VARIADIC "any") RETURNS internal
    LANGUAGE c STABLE PARALLEL SAFE COST 200 AS 'MODULE_PATHNAME', 'recon_add_row';
COMMENT ON FUNCTION recon._add_row IS
    'Internal: a step of recon._sketch.';

CREATE FUNCTION recon._combine(internal, internal) RETURNS internal
    LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'recon_combine_states';
COMMENT ON FUNCTION recon._combine IS
    'Internal: merges the states of parallel workers.';

CREATE FUNCTION recon._serialise(internal) RETURNS bytea
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'recon_serialise_state';
COMMENT ON FUNCTION recon._serialise IS
    'Internal: an aggregate''s state as bytes.';

CREATE FUNCTION recon._deserialise(bytea, internal) RETURNS internal
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'recon_deserialise_state';
COMMENT ON FUNCTION recon._deserialise IS
    'Internal: an aggregate''s state from bytes.';

CREATE FUNCTION recon._finish(internal) RETURNS recon.sketch
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'recon_final_sketch';
COMMENT ON FUNCTION recon._finish IS
    'Internal: an aggregate''s state as a sketch.';

CREATE AGGREGATE recon.sketch_agg(anyelement) (
    SFUNC = recon._add_vector, STYPE = internal, SSPACE = 1048576, FINALFUNC = recon._finish,
    COMBINEFUNC = recon._combine, SERIALFUNC = recon._serialise, DESERIALFUNC = recon._deserialise, PARALLEL = SAFE
);
COMMENT ON AGGREGATE recon.sketch_agg(anyelement) IS
    'Sketches vectors at many resolutions. Skips NULLs.';

CREATE AGGREGATE recon.sketch_agg(anyelement, recon.sketch) (
    SFUNC = recon._add_vector, STYPE = internal, SSPACE = 1048576, FINALFUNC = recon._finish,
    COMBINEFUNC = recon._combine, SERIALFUNC = recon._serialise, DESERIALFUNC = recon._deserialise, PARALLEL = SAFE
);
COMMENT ON AGGREGATE recon.sketch_agg(anyelement, recon.sketch) IS
    'Sketches vectors with the settings of another sketch. Skips NULLs.';

CREATE AGGREGATE recon.merge_agg(recon.sketch) (
    SFUNC = recon._add_sketch, STYPE = internal, SSPACE = 1048576, FINALFUNC = recon._finish,
    COMBINEFUNC = recon._combine, SERIALFUNC = recon._serialise, DESERIALFUNC = recon._deserialise, PARALLEL = SAFE
);
COMMENT ON AGGREGATE recon.merge_agg(recon.sketch) IS
    'Adds up the sketches of shards, partitions or groups. Skips NULLs.';

CREATE AGGREGATE recon._sketch(bytea, VARIADIC "any") (
    SFUNC = recon._add_row, STYPE = internal, SSPACE = 1048576, FINALFUNC = recon._serialise,
    COMBINEFUNC = recon._combine, SERIALFUNC = recon._serialise, DESERIALFUNC = recon._deserialise, PARALLEL = SAFE
);
COMMENT ON AGGREGATE recon._sketch(bytea, VARIADIC "any") IS
    'Internal: sketches the rows of a scan.';

CREATE FUNCTION recon._scan(bytea, VARIADIC "any") RETURNS bytea
    LANGUAGE c STABLE PARALLEL SAFE COST 200 AS 'MODULE_PATHNAME', 'recon_scan';
COMMENT ON FUNCTION recon._scan IS
    'Internal: summarises or encodes a row of a scan.';

-- Live runs

CREATE FUNCTION recon.diff(
    peer text, rel regclass, tolerance float8 DEFAULT NULL,
    vector text DEFAULT NULL, metric text DEFAULT NULL, key text DEFAULT NULL, ignore text DEFAULT NULL,
    filter text DEFAULT NULL, remote_rel text DEFAULT NULL, seed bigint DEFAULT NULL
) RETURNS SETOF recon.difference
    LANGUAGE c VOLATILE ROWS 100 AS 'MODULE_PATHNAME', 'recon_diff';
COMMENT ON FUNCTION recon.diff IS
    'Lists the rows that differ by more than tolerance between the peer''s table and a local one.';

CREATE FUNCTION recon.fetch_missing(
    peer text, local anyelement, tolerance float8 DEFAULT NULL,
    vector text DEFAULT NULL, metric text DEFAULT NULL, key text DEFAULT NULL, ignore text DEFAULT NULL,
    filter text DEFAULT NULL, remote_rel text DEFAULT NULL, seed bigint DEFAULT NULL
) RETURNS SETOF anyelement
    LANGUAGE c VOLATILE ROWS 100 AS 'MODULE_PATHNAME', 'recon_fetch_missing';
COMMENT ON FUNCTION recon.fetch_missing IS
    'Returns the peer''s rows that the local table lacks. Pass NULL::table as local.';

CREATE FUNCTION recon.sync(
    peer text, rel regclass, tolerance float8 DEFAULT NULL,
    vector text DEFAULT NULL, metric text DEFAULT NULL, key text DEFAULT NULL, ignore text DEFAULT NULL,
    filter text DEFAULT NULL, remote_rel text DEFAULT NULL, seed bigint DEFAULT NULL,
    inserts boolean DEFAULT true, updates boolean DEFAULT true, deletes boolean DEFAULT false,
    dry_run boolean DEFAULT false, max_changes bigint DEFAULT NULL, max_fraction float8 DEFAULT 0.5
) RETURNS SETOF recon.report
    LANGUAGE c VOLATILE ROWS 1 AS 'MODULE_PATHNAME', 'recon_sync';
COMMENT ON FUNCTION recon.sync IS
    'Repairs a local table from the peer''s. Extra rows stay unless deletes is true.';

CREATE FUNCTION recon.measure(
    peer text, rel regclass,
    vector text DEFAULT NULL, metric text DEFAULT NULL, key text DEFAULT NULL, ignore text DEFAULT NULL,
    filter text DEFAULT NULL, remote_rel text DEFAULT NULL
) RETURNS TABLE (
    rows_sampled bigint, drift_median float8, drift_p99 float8, nearest_p1 float8, nearest_median float8,
    suggested_tolerance float8, details jsonb
)
    LANGUAGE c VOLATILE ROWS 1 AS 'MODULE_PATHNAME', 'recon_measure';
COMMENT ON FUNCTION recon.measure IS
    'Samples how far copies drift and how far apart distinct rows are, and suggests a tolerance.';

CREATE FUNCTION recon._serve(protocol int, request text) RETURNS text
    LANGUAGE c VOLATILE STRICT AS 'MODULE_PATHNAME', 'recon_serve';
COMMENT ON FUNCTION recon._serve IS
    'Internal: answers a request of a live run, as its peer.';

-- Past runs

CREATE FUNCTION recon.last_run() RETURNS recon.report
    LANGUAGE c VOLATILE AS 'MODULE_PATHNAME', 'recon_last_run';
COMMENT ON FUNCTION recon.last_run IS
    'The report of this connection''s latest comparison or repair.';

CREATE TABLE recon.run_log (LIKE recon.report, rel text NOT NULL, peer text, role text NOT NULL, finished timestamptz NOT NULL);
CREATE INDEX ON recon.run_log (finished);
COMMENT ON TABLE recon.run_log IS
    'Internal: the newest 10,000 repairs of all roles. Read recon.runs.';
SELECT pg_catalog.pg_extension_config_dump('recon.run_log', '');
-- The owner of a database can dump and restore it without being a superuser.
GRANT SELECT, INSERT ON recon.run_log TO pg_database_owner;

CREATE VIEW recon.runs WITH (security_barrier) AS
    SELECT finished, rel, peer, inserted, updated, deleted, skipped, missing, extra, changed, local_rows, remote_rows,
           bytes_sent, bytes_received, round_trips, method, resolution, seconds, details
    FROM recon.run_log WHERE role = CURRENT_USER::text;
COMMENT ON VIEW recon.runs IS
    'The committed repairs of the current role.';
GRANT SELECT ON recon.runs TO PUBLIC;

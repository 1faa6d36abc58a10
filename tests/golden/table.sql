-- The table that the golden sketches were made from: a column for each way that a field is encoded.
CREATE TABLE golden AS
SELECT id, (id / 4.0)::numeric(8, 2) AS price, 'naïve ' || id AS title, id::text::char(4) AS code,
       id % 2 = 0 AS even, (id / 8.0)::real AS weight, id::float8 / 3 AS third,
       date '2001-02-03' + id AS day, timestamptz '2001-02-03 04:05:06.7+00' + id * interval '1 hour' AS at,
       md5(id::text)::uuid AS uuid, int4send(id) AS bytes, id * interval '25 hours' AS span,
       jsonb_build_object('n', id) AS doc, ARRAY[id, NULL] AS list, nullif(id, 3) AS optional,
       CASE WHEN id <> 4 THEN ARRAY[id / 16.0, id % 7, -id]::real[] END AS embedding
FROM generate_series(1, 50) AS id;
ALTER TABLE golden ADD PRIMARY KEY (id);

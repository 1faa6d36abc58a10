-- What the examples in the docs take for granted. test_docs.py runs this on both sides and sets
-- the variables: is_local, has_vector, remote_port, and page_creates_role, _server and _table,
-- which leave out whatever the page makes itself.

CREATE EXTENSION robust_recon;

\if :has_vector
    CREATE EXTENSION vector;
    \set embedding_type vector(3)
\else
    \set embedding_type real[]
\endif

\if :page_creates_role
\else
    CREATE ROLE recon LOGIN PASSWORD 'secret';
    ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO recon;
    ALTER DEFAULT PRIVILEGES GRANT USAGE ON SCHEMAS TO recon;
\endif

\if :page_creates_table
\else
    CREATE TABLE items (id bigint PRIMARY KEY, title text, embedding :embedding_type);
    INSERT INTO items
    SELECT id, 'item ' || id,
           ARRAY(SELECT hashint4(3 * id + axis) / 2147483648.0
                        + CASE WHEN :is_local THEN 1e-6 * sin(id * axis) ELSE 0 END
                 FROM generate_series(1, 3) AS axis)::real[]
    FROM generate_series(1, 1000) AS id;

    \if :is_local
        DELETE FROM items WHERE id IN (7, 8);
        UPDATE items SET embedding = '{0.5, 0.5, 0.5}'::real[] WHERE id = 42;
        UPDATE items SET title = 'an old title' WHERE id = 99;
        INSERT INTO items VALUES (1001, 'only here', '{0.1, 0.2, 0.3}'::real[]);
    \endif
\endif

-- The tables of LangChain and LlamaIndex. The local side lacks one collection and has made the other itself. Of the
-- documents numbered n, it lacks 7 and 8, has an old text for 9, and alone has 0.
\if :has_vector
    CREATE TABLE langchain_pg_collection (uuid uuid PRIMARY KEY, name varchar NOT NULL UNIQUE, cmetadata json);
    CREATE TABLE langchain_pg_embedding (
        id varchar PRIMARY KEY, collection_id uuid REFERENCES langchain_pg_collection ON DELETE CASCADE,
        embedding vector, document varchar, cmetadata jsonb);
    CREATE TABLE data_docs (
        id bigserial PRIMARY KEY, text varchar NOT NULL, metadata_ json, node_id varchar, embedding vector(8),
        text_search_tsv tsvector GENERATED ALWAYS AS (to_tsvector('english', text)) STORED);

    CREATE TEMPORARY VIEW documents AS
    SELECT n, CASE WHEN :is_local AND n = 9 THEN 'an old text' ELSE 'text ' || n END AS text,
           jsonb_build_object('page', n) AS metadata,
           ARRAY(SELECT hashint4(8 * n + axis) / 2147483648.0 + CASE WHEN :is_local THEN 1e-6 * sin(n * axis) ELSE 0 END
                 FROM generate_series(1, 8) AS axis)::vector AS embedding
    FROM generate_series(0, 200) AS n WHERE CASE WHEN :is_local THEN n NOT IN (7, 8) ELSE n > 0 END;

    INSERT INTO langchain_pg_collection
    SELECT gen_random_uuid(), name FROM unnest('{manuals, tickets}'::text[]) AS name WHERE name = 'tickets' OR NOT :is_local;
    INSERT INTO langchain_pg_embedding
    SELECT name || n, uuid, embedding, text, metadata FROM langchain_pg_collection, documents;
    INSERT INTO data_docs (text, metadata_, node_id, embedding) SELECT text, metadata, 'node ' || n, embedding FROM documents;
\endif

\if :is_local
    CREATE EXTENSION dblink;
    \if :page_creates_server
    \else
        CREATE SERVER "primary" FOREIGN DATA WRAPPER dblink_fdw
            OPTIONS (host '127.0.0.1', port :'remote_port', dbname 'app');
        CREATE USER MAPPING FOR PUBLIC SERVER "primary" OPTIONS (user 'recon', password 'secret');
    \endif
\endif

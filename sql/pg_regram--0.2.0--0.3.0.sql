\echo Use "ALTER EXTENSION pg_regram UPDATE" to load this file. \quit

-- The extension is trusted, so its schema may hold anything. Each object is therefore named with
-- the exact types of its arguments, which nothing else can have.

-- Immutable twins. An index on one serves the queries that call the original.

CREATE FUNCTION regram_unaccent(value pg_catalog.text) RETURNS pg_catalog.text
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION regram_unaccent(pg_catalog.text) IS 'unaccent, for an index';

CREATE FUNCTION regram_concat_ws(separator pg_catalog.text, VARIADIC parts pg_catalog.text[])
    RETURNS pg_catalog.text
    AS 'text_concat_ws' LANGUAGE internal IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION regram_concat_ws(pg_catalog.text, pg_catalog.text[]) IS
    'concat_ws and concat of text, for an index';

CREATE FUNCTION regram_array_to_string(elements pg_catalog.text[], separator pg_catalog.text)
    RETURNS pg_catalog.text
    AS 'array_to_text' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION regram_array_to_string(pg_catalog.text[], pg_catalog.text) IS
    'array_to_string of text, for an index';

CREATE FUNCTION regram_edits(value pg_catalog.text, pattern pg_catalog.text,
                             flags pg_catalog.text DEFAULT '') RETURNS integer
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 10;
COMMENT ON FUNCTION regram_edits(pg_catalog.text, pg_catalog.text, pg_catalog.text) IS
    'the fewest edited characters with which a value matches a regular expression';

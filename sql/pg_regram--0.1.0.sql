\echo Use "CREATE EXTENSION pg_regram" to load this file. \quit

-- Functions for people

CREATE FUNCTION regram_trigrams(value text) RETURNS text[]
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION regram_trigrams IS 'the trigrams that an index stores for a value';

CREATE FUNCTION regram_explain(pattern text, op text DEFAULT '~') RETURNS jsonb
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION regram_explain(text, text) IS
    'the trigram condition of a pattern, the engine that rechecks it, and what was given up';

CREATE FUNCTION regram_explain(index regclass, pattern text, op text DEFAULT '~') RETURNS jsonb
    AS 'MODULE_PATHNAME', 'regram_explain_index' LANGUAGE c VOLATILE STRICT PARALLEL RESTRICTED;
COMMENT ON FUNCTION regram_explain(regclass, text, text) IS
    'the keys that one index is asked for, with their estimated frequencies';

CREATE FUNCTION regram_dot(pattern text, op text DEFAULT '~') RETURNS text
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION regram_dot IS 'the packed trigram graph of a pattern, for Graphviz';

CREATE FUNCTION regram_grep(body text, pattern text, flags text DEFAULT '')
    RETURNS TABLE (line_number integer, line text)
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE ROWS 10;
COMMENT ON FUNCTION regram_grep IS 'the lines of a document that match a regular expression';

CREATE FUNCTION regram_matches(body text, pattern text, flags text DEFAULT '')
    RETURNS TABLE (match_start integer, match_end integer,
                   groups text[], group_starts integer[], group_ends integer[])
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE ROWS 10;
COMMENT ON FUNCTION regram_matches IS
    'every match of a regular expression, with its groups and their character offsets';

CREATE FUNCTION regram_stats()
    RETURNS TABLE (dfa_values bigint, stock_values bigint,
                   cached_patterns bigint, cache_bytes bigint)
    AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL RESTRICTED ROWS 1;
COMMENT ON FUNCTION regram_stats IS
    'how many values each engine has decided in this connection, and the size of its cache';

-- Functions that the hooks put into plans. They must never be LEAKPROOF.

CREATE FUNCTION regram_recheck(value text, pattern text, strategy integer, fixed boolean)
    RETURNS boolean
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION regram_recheck IS 'internal: stands in for a pattern operator';

CREATE FUNCTION regram_recheck_any(value text, patterns text[], strategy integer, fixed boolean)
    RETURNS boolean
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION regram_recheck_any IS 'internal: stands in for a pattern operator with ANY';

CREATE FUNCTION regram_embed_flags(pattern text, flags text) RETURNS text
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION regram_embed_flags IS 'internal: moves the flags of regexp_like into its pattern';

-- GIN

CREATE FUNCTION regram_gin_compare(bigint, bigint) RETURNS integer
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION regram_gin_extract_value(text, internal) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION regram_gin_extract_query(text, internal, smallint, internal, internal, internal, internal)
    RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION regram_gin_consistent(internal, smallint, text, integer, internal, internal, internal, internal)
    RETURNS boolean
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION regram_gin_compare_partial(bigint, bigint, smallint, internal) RETURNS integer
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION regram_gin_triconsistent(internal, smallint, text, integer, internal, internal, internal)
    RETURNS "char"
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION regram_gin_options(internal) RETURNS void
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE;

COMMENT ON FUNCTION regram_gin_compare IS 'internal: GIN support';
COMMENT ON FUNCTION regram_gin_extract_value IS 'internal: GIN support';
COMMENT ON FUNCTION regram_gin_extract_query IS 'internal: GIN support';
COMMENT ON FUNCTION regram_gin_consistent IS 'internal: GIN support';
COMMENT ON FUNCTION regram_gin_compare_partial IS 'internal: GIN support';
COMMENT ON FUNCTION regram_gin_triconsistent IS 'internal: GIN support';
COMMENT ON FUNCTION regram_gin_options IS 'internal: GIN support';

CREATE OPERATOR CLASS gin_regram_ops FOR TYPE text USING gin AS
    OPERATOR 1 pg_catalog.~~ (text, text),
    OPERATOR 2 pg_catalog.~~* (text, text),
    OPERATOR 3 pg_catalog.~ (text, text),
    OPERATOR 4 pg_catalog.~* (text, text),
    FUNCTION 1 regram_gin_compare,
    FUNCTION 2 regram_gin_extract_value,
    FUNCTION 3 regram_gin_extract_query,
    FUNCTION 4 regram_gin_consistent,
    FUNCTION 5 regram_gin_compare_partial,
    FUNCTION 6 regram_gin_triconsistent,
    FUNCTION 7 regram_gin_options,
    STORAGE bigint;
COMMENT ON OPERATOR CLASS gin_regram_ops USING gin IS 'LIKE, ILIKE, ~ and ~* by trigrams';

-- GiST

-- Like bytea, but never compressed: a signature is read at every visit of its page.
CREATE TYPE regram_signature;
CREATE FUNCTION regram_signature_in(cstring) RETURNS regram_signature
    AS 'byteain' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION regram_signature_out(regram_signature) RETURNS cstring
    AS 'byteaout' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
CREATE TYPE regram_signature (
    INPUT = regram_signature_in,
    OUTPUT = regram_signature_out,
    INTERNALLENGTH = VARIABLE,
    STORAGE = plain
);
COMMENT ON TYPE regram_signature IS 'internal: a key of gist_regram_ops';

CREATE FUNCTION regram_gist_consistent(internal, text, smallint, oid, internal) RETURNS boolean
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION regram_gist_union(internal, internal) RETURNS regram_signature
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION regram_gist_compress(internal) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION regram_gist_penalty(internal, internal, internal) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION regram_gist_picksplit(internal, internal) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION regram_gist_same(regram_signature, regram_signature, internal) RETURNS internal
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION regram_gist_options(internal) RETURNS void
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE;
CREATE FUNCTION regram_gist_sortsupport(internal) RETURNS void
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;

COMMENT ON FUNCTION regram_signature_in IS 'internal: GiST support';
COMMENT ON FUNCTION regram_signature_out IS 'internal: GiST support';
COMMENT ON FUNCTION regram_gist_consistent IS 'internal: GiST support';
COMMENT ON FUNCTION regram_gist_union IS 'internal: GiST support';
COMMENT ON FUNCTION regram_gist_compress IS 'internal: GiST support';
COMMENT ON FUNCTION regram_gist_penalty IS 'internal: GiST support';
COMMENT ON FUNCTION regram_gist_picksplit IS 'internal: GiST support';
COMMENT ON FUNCTION regram_gist_same IS 'internal: GiST support';
COMMENT ON FUNCTION regram_gist_options IS 'internal: GiST support';
COMMENT ON FUNCTION regram_gist_sortsupport IS 'internal: GiST support';

CREATE OPERATOR CLASS gist_regram_ops FOR TYPE text USING gist AS
    OPERATOR 1 pg_catalog.~~ (text, text),
    OPERATOR 2 pg_catalog.~~* (text, text),
    OPERATOR 3 pg_catalog.~ (text, text),
    OPERATOR 4 pg_catalog.~* (text, text),
    FUNCTION 1 regram_gist_consistent,
    FUNCTION 2 regram_gist_union,
    FUNCTION 3 regram_gist_compress,
    FUNCTION 5 regram_gist_penalty,
    FUNCTION 6 regram_gist_picksplit,
    FUNCTION 7 regram_gist_same,
    FUNCTION 10 regram_gist_options,
    FUNCTION 11 regram_gist_sortsupport,
    STORAGE regram_signature;
COMMENT ON OPERATOR CLASS gist_regram_ops USING gist IS 'LIKE, ILIKE, ~ and ~* by trigram signatures';

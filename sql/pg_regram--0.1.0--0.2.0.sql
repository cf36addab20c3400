\echo Use "ALTER EXTENSION pg_regram UPDATE" to load this file. \quit

-- The extension is trusted, so its schema may hold anything. Each object is therefore named with
-- the exact types of its arguments, which nothing else can have.

-- The operator of the index conditions that the planner adds for strpos, =, ALL and similarity.

CREATE FUNCTION regram_implied(value pg_catalog.text, search pg_catalog.record) RETURNS boolean
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION regram_implied(pg_catalog.text, pg_catalog.record) IS
    'internal: an index condition that a clause implies';

CREATE OPERATOR ~~> (
    LEFTARG = pg_catalog.text,
    RIGHTARG = pg_catalog.record,
    FUNCTION = regram_implied
);
COMMENT ON OPERATOR ~~> (pg_catalog.text, pg_catalog.record) IS
    'internal: an index condition that a clause implies';

ALTER OPERATOR FAMILY gin_regram_ops USING gin ADD
    OPERATOR 5 ~~> (pg_catalog.text, pg_catalog.record);
ALTER OPERATOR FAMILY gist_regram_ops USING gist ADD
    OPERATOR 5 ~~> (pg_catalog.text, pg_catalog.record);

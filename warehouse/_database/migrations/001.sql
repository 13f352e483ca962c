-- A released migration never changes: a change to the schema is a new file.

CREATE SCHEMA inputs;

CREATE TABLE runs (
    run VARCHAR NOT NULL, name VARCHAR, started VARCHAR, finished VARCHAR, outcome VARCHAR,
    message VARCHAR, release INTEGER, flow_run VARCHAR, request JSON
);
CREATE TABLE run_states (
    run VARCHAR NOT NULL, analysis VARCHAR, state VARCHAR, status VARCHAR, message VARCHAR,
    input_key VARCHAR, pool_key VARCHAR, carried_from INTEGER
);
CREATE TABLE run_files (run VARCHAR NOT NULL, path VARCHAR, sha256 VARCHAR, bytes BIGINT);
CREATE TABLE run_inputs (run VARCHAR NOT NULL, input VARCHAR, table_name VARCHAR);

CREATE TABLE stages (
    key VARCHAR NOT NULL, input_key VARCHAR, analysis VARCHAR, state VARCHAR, stage VARCHAR
);
CREATE TABLE stage_rows (key VARCHAR NOT NULL, part VARCHAR, row JSON);

CREATE TABLE releases (
    release INTEGER NOT NULL, run VARCHAR, created VARCHAR, fingerprint VARCHAR, manifest JSON
);
CREATE TABLE release_files (release INTEGER NOT NULL, name VARCHAR, gzip BLOB);
CREATE TABLE release_estimates (
    release INTEGER NOT NULL, analysis VARCHAR, state VARCHAR, area VARCHAR, category VARCHAR,
    n BIGINT, direct DOUBLE, direct_se DOUBLE, model DOUBLE, model_se DOUBLE, estimate DOUBLE,
    se DOUBLE, lower DOUBLE, upper DOUBLE, cv DOUBLE, flag VARCHAR, method VARCHAR, acres DOUBLE,
    label VARCHAR
);
CREATE TABLE release_states (
    release INTEGER NOT NULL, analysis VARCHAR, state VARCHAR, category VARCHAR, direct DOUBLE,
    direct_se DOUBLE, estimate DOUBLE, se DOUBLE, lower DOUBLE, upper DOUBLE
);
CREATE TABLE release_parameters (
    release INTEGER NOT NULL, analysis VARCHAR, state VARCHAR, category VARCHAR,
    parameter VARCHAR, estimate DOUBLE, se DOUBLE
);
CREATE TABLE release_diagnostics (
    release INTEGER NOT NULL, analysis VARCHAR, state VARCHAR, area VARCHAR, category VARCHAR,
    level VARCHAR, code VARCHAR, value DOUBLE, p_value DOUBLE, message VARCHAR
);

CREATE VIEW estimates AS SELECT * EXCLUDE (release) FROM release_estimates
    WHERE release = (SELECT max(release) FROM releases);
CREATE VIEW states AS SELECT * EXCLUDE (release) FROM release_states
    WHERE release = (SELECT max(release) FROM releases);
CREATE VIEW parameters AS SELECT * EXCLUDE (release) FROM release_parameters
    WHERE release = (SELECT max(release) FROM releases);
CREATE VIEW diagnostics AS SELECT * EXCLUDE (release) FROM release_diagnostics
    WHERE release = (SELECT max(release) FROM releases);

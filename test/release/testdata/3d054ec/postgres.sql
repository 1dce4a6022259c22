SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

SET default_tablespace = '';

SET default_table_access_method = heap;

CREATE TABLE public.api_keys (
    hash text NOT NULL,
    id text NOT NULL,
    kind text NOT NULL,
    policy_id text,
    username text NOT NULL,
    entry text NOT NULL,
    claims text NOT NULL,
    scope text NOT NULL,
    created_at bigint NOT NULL,
    expires_at bigint NOT NULL
);


CREATE TABLE public.exchanges (
    id text NOT NULL,
    document text NOT NULL,
    created_at bigint NOT NULL,
    expires_at bigint NOT NULL
);


CREATE TABLE public.schema_version (
    version integer NOT NULL
);


CREATE TABLE public.throttles (
    id text NOT NULL,
    created_at bigint NOT NULL,
    expires_at bigint NOT NULL
);


CREATE TABLE public.trust_policies (
    id text NOT NULL,
    username text NOT NULL,
    document text NOT NULL,
    created_at bigint NOT NULL
);


CREATE TABLE public.used_tokens (
    id text NOT NULL,
    expires_at bigint NOT NULL
);


INSERT INTO public.api_keys VALUES ('3153cb71714b3c4a95e15965aa7afbfa4b5ec869b75fcb27dafb1a03d166b306', '01a2923e49ca8c28d1841a70b4d1', 'identity', NULL, 'writer', 'da8ef7e2141c92382203ef679f3d2c9a', '{"actor":"release-bot","actor_id":"3003","aud":"named","base_ref":"","event_name":"push","exp":1797750485,"head_ref":"","iat":1797749885,"iss":"https://issuer.test","job_workflow_ref":"acme/widget/.github/workflows/release.yml@refs/heads/main","job_workflow_sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1","jti":"named","nbf":1797749885,"ref":"refs/heads/main","ref_protected":"true","ref_type":"branch","repository":"acme/widget","repository_id":"2002","repository_owner":"acme","repository_owner_id":"1001","repository_visibility":"private","run_attempt":"1","run_id":"4004","run_number":"17","runner_environment":"github-hosted","sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1","sub":"repo:acme@1001/widget@2002:ref:refs/heads/main","workflow":"Release","workflow_ref":"acme/widget/.github/workflows/release.yml@refs/heads/main","workflow_sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1"}', '', 1797749885386, 1797750785386);
INSERT INTO public.api_keys VALUES ('c75cf1de90bebda87ef50bced3442c942a2573df601c984338dad77a4a5f0044', '01a2923e49f08401561325dbbe5a', 'identity', NULL, 'writer', '23db34ee9dd9523c2efeb0c9e93192fa', '{"actor":"release-bot","actor_id":"3003","aud":"alone","base_ref":"","event_name":"push","exp":1797750485,"head_ref":"","iat":1797749885,"iss":"https://issuer.test","job_workflow_ref":"acme/widget/.github/workflows/release.yml@refs/heads/main","job_workflow_sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1","jti":"alone","nbf":1797749885,"ref":"refs/heads/main","ref_protected":"true","ref_type":"branch","repository":"acme/widget","repository_id":"2002","repository_owner":"acme","repository_owner_id":"1001","repository_visibility":"private","run_attempt":"1","run_id":"4004","run_number":"17","runner_environment":"github-hosted","sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1","sub":"repo:acme@1001/widget@2002:ref:refs/heads/main","workflow":"Release","workflow_ref":"acme/widget/.github/workflows/release.yml@refs/heads/main","workflow_sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1"}', '', 1797749885424, 1797750785424);
INSERT INTO public.api_keys VALUES ('76e315e7cc210f74f1138d98558bade4a91cbb6bda55d57373f1576117945ee6', '01a2923e49fcecbc544353ef7ff4', 'identity', NULL, 'writer', '4a686f2c07600bcfd1c75db6c6a91c4d', '{"actor":"release-bot","actor_id":"3003","aud":"pair","base_ref":"","event_name":"push","exp":1797750485,"head_ref":"","iat":1797749885,"iss":"https://issuer.test","job_workflow_ref":"acme/widget/.github/workflows/release.yml@refs/heads/main","job_workflow_sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1","jti":"first","nbf":1797749885,"ref":"refs/heads/main","ref_protected":"true","ref_type":"branch","repository":"acme/widget","repository_id":"2002","repository_owner":"acme","repository_owner_id":"1001","repository_visibility":"private","run_attempt":"1","run_id":"4004","run_number":"17","runner_environment":"github-hosted","sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1","sub":"repo:acme@1001/widget@2002:ref:refs/heads/main","workflow":"Release","workflow_ref":"acme/widget/.github/workflows/release.yml@refs/heads/main","workflow_sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1"}', '', 1797749885436, 1797750785436);
INSERT INTO public.api_keys VALUES ('055ad5cbc84e9e6ac0315a91c029cdfd2317497d6d91fad6451d6156578cbde7', '01a2923e4a08693f20249ef28c37', 'identity', NULL, 'reader', '4a686f2c07600bcfd1c75db6c6a91c4d', '{"actor":"release-bot","actor_id":"3003","aud":"pair","base_ref":"","event_name":"push","exp":1797750485,"head_ref":"","iat":1797749885,"iss":"https://issuer.test","job_workflow_ref":"acme/widget/.github/workflows/release.yml@refs/pull/1/merge","job_workflow_sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1","jti":"second","nbf":1797749885,"ref":"refs/pull/1/merge","ref_protected":"true","ref_type":"branch","repository":"acme/widget","repository_id":"2002","repository_owner":"acme","repository_owner_id":"1001","repository_visibility":"private","run_attempt":"1","run_id":"4004","run_number":"17","runner_environment":"github-hosted","sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1","sub":"repo:acme@1001/widget@2002:ref:refs/pull/1/merge","workflow":"Release","workflow_ref":"acme/widget/.github/workflows/release.yml@refs/pull/1/merge","workflow_sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1"}', '', 1797749885448, 1797750785448);
INSERT INTO public.api_keys VALUES ('05a12a58e5bbcb60a20fba22c9bd571b5fc0743de8e794ed2b5df930f0306ae3', '01a2923e4a11c12b157bddcb7472', 'identity', NULL, 'writer', 'da8ef7e2141c92382203ef679f3d2c9a', '{"actor":"release-bot","actor_id":"3003","aud":"named","base_ref":"","event_name":"push","exp":1797750485,"head_ref":"","iat":1797749885,"iss":"https://issuer.test","job_workflow_ref":"acme/widget/.github/workflows/release.yml@refs/heads/main","job_workflow_sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1","jti":"scoped","nbf":1797749885,"ref":"refs/heads/main","ref_protected":"true","ref_type":"branch","repository":"acme/widget","repository_id":"2002","repository_owner":"acme","repository_owner_id":"1001","repository_visibility":"private","run_attempt":"1","run_id":"4004","run_number":"17","runner_environment":"github-hosted","sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1","sub":"repo:acme@1001/widget@2002:ref:refs/heads/main","workflow":"Release","workflow_ref":"acme/widget/.github/workflows/release.yml@refs/heads/main","workflow_sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1"}', 'repository:other:push', 1797749885457, 1797750785457);
INSERT INTO public.api_keys VALUES ('a4951ea114509a2d83dfe5c71a6545b878c80616f547a65d7aacd52513857301', '01a2923e4a2d06dd5283253bcbd4', 'nuget', '01a2923e498cc51b869f7f03b37e', 'Émile', 'da8ef7e2141c92382203ef679f3d2c9a', '{"actor":"release-bot","actor_id":"3003","aud":"nuget","base_ref":"","event_name":"push","exp":1797750485,"head_ref":"","iat":1797749885,"iss":"https://issuer.test","job_workflow_ref":"acme/widget/.github/workflows/release.yml@refs/heads/main","job_workflow_sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1","jti":"nuget","nbf":1797749885,"ref":"refs/heads/main","ref_protected":"true","ref_type":"branch","repository":"acme/widget","repository_id":"2002","repository_owner":"acme","repository_owner_id":"1001","repository_visibility":"private","run_attempt":"1","run_id":"4004","run_number":"17","runner_environment":"github-hosted","sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1","sub":"repo:acme@1001/widget@2002:ref:refs/heads/main","workflow":"Release","workflow_ref":"acme/widget/.github/workflows/release.yml@refs/heads/main","workflow_sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1"}', '', 1797749885485, 1797750785485);


INSERT INTO public.exchanges VALUES ('01a2923e49ca8c28d1841a70b4d1', '{"id":"01a2923e49ca8c28d1841a70b4d1","kind":"identity","username":"writer","created":"2026-12-20T06:58:05.386Z","expires":"2026-12-20T07:13:05.386Z","issuer":"https://issuer.test","subject":"repo:acme@1001/widget@2002:ref:refs/heads/main","ci":{"event_name":"push","job_workflow_ref":"acme/widget/.github/workflows/release.yml@refs/heads/main","ref":"refs/heads/main","repository":"acme/widget","run_attempt":"1","run_id":"4004","sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1","workflow":"Release","workflow_ref":"acme/widget/.github/workflows/release.yml@refs/heads/main"}}', 1797749885386, 1805525885386);
INSERT INTO public.exchanges VALUES ('01a2923e49f08401561325dbbe5a', '{"id":"01a2923e49f08401561325dbbe5a","kind":"identity","username":"writer","created":"2026-12-20T06:58:05.424Z","expires":"2026-12-20T07:13:05.424Z","issuer":"https://issuer.test","subject":"repo:acme@1001/widget@2002:ref:refs/heads/main","ci":{"event_name":"push","job_workflow_ref":"acme/widget/.github/workflows/release.yml@refs/heads/main","ref":"refs/heads/main","repository":"acme/widget","run_attempt":"1","run_id":"4004","sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1","workflow":"Release","workflow_ref":"acme/widget/.github/workflows/release.yml@refs/heads/main"}}', 1797749885424, 1805525885424);
INSERT INTO public.exchanges VALUES ('01a2923e49fcecbc544353ef7ff4', '{"id":"01a2923e49fcecbc544353ef7ff4","kind":"identity","username":"writer","created":"2026-12-20T06:58:05.436Z","expires":"2026-12-20T07:13:05.436Z","issuer":"https://issuer.test","subject":"repo:acme@1001/widget@2002:ref:refs/heads/main","ci":{"event_name":"push","job_workflow_ref":"acme/widget/.github/workflows/release.yml@refs/heads/main","ref":"refs/heads/main","repository":"acme/widget","run_attempt":"1","run_id":"4004","sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1","workflow":"Release","workflow_ref":"acme/widget/.github/workflows/release.yml@refs/heads/main"}}', 1797749885436, 1805525885436);
INSERT INTO public.exchanges VALUES ('01a2923e4a08693f20249ef28c37', '{"id":"01a2923e4a08693f20249ef28c37","kind":"identity","username":"reader","created":"2026-12-20T06:58:05.448Z","expires":"2026-12-20T07:13:05.448Z","issuer":"https://issuer.test","subject":"repo:acme@1001/widget@2002:ref:refs/pull/1/merge","ci":{"event_name":"push","job_workflow_ref":"acme/widget/.github/workflows/release.yml@refs/pull/1/merge","ref":"refs/pull/1/merge","repository":"acme/widget","run_attempt":"1","run_id":"4004","sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1","workflow":"Release","workflow_ref":"acme/widget/.github/workflows/release.yml@refs/pull/1/merge"}}', 1797749885448, 1805525885448);
INSERT INTO public.exchanges VALUES ('01a2923e4a11c12b157bddcb7472', '{"id":"01a2923e4a11c12b157bddcb7472","kind":"identity","username":"writer","scope":"repository:other:push","created":"2026-12-20T06:58:05.457Z","expires":"2026-12-20T07:13:05.457Z","issuer":"https://issuer.test","subject":"repo:acme@1001/widget@2002:ref:refs/heads/main","ci":{"event_name":"push","job_workflow_ref":"acme/widget/.github/workflows/release.yml@refs/heads/main","ref":"refs/heads/main","repository":"acme/widget","run_attempt":"1","run_id":"4004","sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1","workflow":"Release","workflow_ref":"acme/widget/.github/workflows/release.yml@refs/heads/main"}}', 1797749885457, 1805525885457);
INSERT INTO public.exchanges VALUES ('01a2923e4a171a7017e437848b48', '{"id":"01a2923e4a171a7017e437848b48","kind":"identity","username":"writer","created":"2026-12-20T06:58:05.463Z","expires":"2026-12-20T07:13:05.463Z","issuer":"https://issuer.test","subject":"repo:acme@1001/widget@2002:ref:refs/heads/main","ci":{"event_name":"push","job_workflow_ref":"acme/widget/.github/workflows/release.yml@refs/heads/main","ref":"refs/heads/main","repository":"acme/widget","run_attempt":"1","run_id":"4004","sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1","workflow":"Release","workflow_ref":"acme/widget/.github/workflows/release.yml@refs/heads/main"}}', 1797749885463, 1805525885463);
INSERT INTO public.exchanges VALUES ('01a2923e4a2d06dd5283253bcbd4', '{"id":"01a2923e4a2d06dd5283253bcbd4","kind":"nuget","policyId":"01a2923e498cc51b869f7f03b37e","username":"Émile","created":"2026-12-20T06:58:05.485Z","expires":"2026-12-20T07:13:05.485Z","issuer":"https://issuer.test","subject":"repo:acme@1001/widget@2002:ref:refs/heads/main","ci":{"event_name":"push","job_workflow_ref":"acme/widget/.github/workflows/release.yml@refs/heads/main","ref":"refs/heads/main","repository":"acme/widget","run_attempt":"1","run_id":"4004","sha":"8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1","workflow":"Release","workflow_ref":"acme/widget/.github/workflows/release.yml@refs/heads/main"}}', 1797749885485, 1805525885485);


INSERT INTO public.schema_version VALUES (1);


INSERT INTO public.throttles VALUES ('Émile', 1797749885485, 1797753485485);


INSERT INTO public.trust_policies VALUES ('01a2923e49b116d8f3942ad34fdd', 'second', '{"id":"01a2923e49b116d8f3942ad34fdd","username":"second","provider":"github","issuer":"https://issuer.test","owner":"acme","ownerId":"1001","repository":"widget","repositoryId":"2002","tag":"v*","allowEvents":["workflow_run"],"condition":"claims.actor == ''release-bot''","packages":["Tool"],"actions":["push"],"created":"2026-12-20T06:58:05.361Z"}', 1797749885361);
INSERT INTO public.trust_policies VALUES ('01a2923e49c1cd4270e024b644d4', 'lab', '{"id":"01a2923e49c1cd4270e024b644d4","username":"lab","provider":"gitlab","issuer":"https://issuer.test","owner":"group","ownerId":"11","repository":"app","repositoryId":"22","environment":"prod","packages":["Lab"],"actions":["push"],"created":"2026-12-20T06:58:05.377Z"}', 1797749885377);
INSERT INTO public.trust_policies VALUES ('01a2923e498cc51b869f7f03b37e', 'Émile', '{"id":"01a2923e498cc51b869f7f03b37e","username":"Émile","provider":"github","issuer":"https://issuer.test","owner":"acme","ownerId":"1001","repository":"widget","repositoryId":"2002","branch":"main","workflow":".github/workflows/release.yml","packages":["Acme.*"],"actions":["push","unlist"],"created":"2026-12-20T06:58:05.324Z"}', 1797749885324);


INSERT INTO public.used_tokens VALUES ('82755b7d8faedd00d2c2d6743fbbca77b5cc09a44378c05a0f2731cbdd460acb', 1797836885000);
INSERT INTO public.used_tokens VALUES ('d43f3b6d0d9d31dbb3e9d027a6bff76d83aadbeb3324383976c8a06ecf313cc3', 1797836885000);
INSERT INTO public.used_tokens VALUES ('276b579d3550be7d22523845436e56345a3f3462c2c41510ea1fd07653222f14', 1797836885000);
INSERT INTO public.used_tokens VALUES ('b66b1d8a67cf613c3e33f3863f1eeef514b86b0175bc09b6d43b9b88331ffa69', 1797836885000);
INSERT INTO public.used_tokens VALUES ('4a21cea793b733f5b5252794c21a9cded8d64cfba92f2ee4994568cb05c932a2', 1797836885000);
INSERT INTO public.used_tokens VALUES ('d7ca45e7ac67400bee6972d8eaa91443c475ca0c6f3be8d17da8a46631350b41', 1797836885000);
INSERT INTO public.used_tokens VALUES ('ce4d3c571cbbbd20a2ae81a3315bca41af562e02f109da984a52d5f11fab1f52', 1797836885000);


ALTER TABLE ONLY public.api_keys
    ADD CONSTRAINT api_keys_id_key UNIQUE (id);


ALTER TABLE ONLY public.api_keys
    ADD CONSTRAINT api_keys_pkey PRIMARY KEY (hash);


ALTER TABLE ONLY public.exchanges
    ADD CONSTRAINT exchanges_pkey PRIMARY KEY (id);


ALTER TABLE ONLY public.schema_version
    ADD CONSTRAINT schema_version_pkey PRIMARY KEY (version);


ALTER TABLE ONLY public.throttles
    ADD CONSTRAINT throttles_pkey PRIMARY KEY (id);


ALTER TABLE ONLY public.trust_policies
    ADD CONSTRAINT trust_policies_pkey PRIMARY KEY (id);


ALTER TABLE ONLY public.used_tokens
    ADD CONSTRAINT used_tokens_pkey PRIMARY KEY (id);


CREATE INDEX api_keys_expiry ON public.api_keys USING btree (expires_at);


CREATE INDEX api_keys_policy ON public.api_keys USING btree (policy_id);


CREATE INDEX exchanges_expiry ON public.exchanges USING btree (expires_at);


CREATE INDEX trust_policies_username ON public.trust_policies USING btree (username);


CREATE INDEX used_tokens_expiry ON public.used_tokens USING btree (expires_at);


ALTER TABLE ONLY public.api_keys
    ADD CONSTRAINT api_keys_policy_id_fkey FOREIGN KEY (policy_id) REFERENCES public.trust_policies(id) ON DELETE CASCADE;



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
CREATE TABLE public."Air_2" (
    "time" timestamp with time zone NOT NULL,
    _time_ns bigint NOT NULL,
    _origin bigint NOT NULL,
    _sequence bigint NOT NULL,
    topic text,
    time_2 bigint,
    x_own bigint
);
CREATE VIEW public."Air_2_last_by_topic" AS
 WITH RECURSIVE _each(value) AS (
         SELECT ( SELECT _t.topic
                   FROM public."Air_2" _t
                  WHERE (_t.topic IS NOT NULL)
                  ORDER BY _t.topic
                 LIMIT 1) AS topic
        UNION ALL
         SELECT ( SELECT _t.topic
                   FROM public."Air_2" _t
                  WHERE (_t.topic > _each_1.value)
                  ORDER BY _t.topic
                 LIMIT 1) AS topic
           FROM _each _each_1
          WHERE (_each_1.value IS NOT NULL)
        )
 SELECT _row."time",
    _row._time_ns,
    _row._origin,
    _row._sequence,
    _row.topic,
    _row.time_2,
    _row.x_own
   FROM _each,
    LATERAL ( SELECT _t."time",
            _t._time_ns,
            _t._origin,
            _t._sequence,
            _t.topic,
            _t.time_2,
            _t.x_own
           FROM public."Air_2" _t
          WHERE (_t.topic = _each.value)
          ORDER BY _t."time" DESC
         LIMIT 1) _row;
CREATE TABLE public._columns (
    measurement text NOT NULL,
    role text NOT NULL,
    key text NOT NULL,
    name text NOT NULL,
    kind text NOT NULL,
    "position" bigint NOT NULL
);
CREATE SEQUENCE public._columns_position_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public._columns_position_seq OWNED BY public._columns."position";
CREATE TABLE public.air (
    "time" timestamp with time zone NOT NULL,
    _time_ns bigint NOT NULL,
    _origin bigint NOT NULL,
    _sequence bigint NOT NULL,
    node text,
    room text,
    f double precision,
    i bigint,
    u bigint,
    b boolean,
    s text,
    late bigint
);
CREATE VIEW public.air_last_by_node AS
 WITH RECURSIVE _each(value) AS (
         SELECT ( SELECT _t.node
                   FROM public.air _t
                  WHERE (_t.node IS NOT NULL)
                  ORDER BY _t.node
                 LIMIT 1) AS node
        UNION ALL
         SELECT ( SELECT _t.node
                   FROM public.air _t
                  WHERE (_t.node > _each_1.value)
                  ORDER BY _t.node
                 LIMIT 1) AS node
           FROM _each _each_1
          WHERE (_each_1.value IS NOT NULL)
        )
 SELECT _row."time",
    _row._time_ns,
    _row._origin,
    _row._sequence,
    _row.node,
    _row.room,
    _row.f,
    _row.i,
    _row.u,
    _row.b,
    _row.s,
    _row.late
   FROM _each,
    LATERAL ( SELECT _t."time",
            _t._time_ns,
            _t._origin,
            _t._sequence,
            _t.node,
            _t.room,
            _t.f,
            _t.i,
            _t.u,
            _t.b,
            _t.s,
            _t.late
           FROM public.air _t
          WHERE (_t.node = _each.value)
          ORDER BY _t."time" DESC
         LIMIT 1) _row;
CREATE VIEW public.air_last_by_room AS
 WITH RECURSIVE _each(value) AS (
         SELECT ( SELECT _t.room
                   FROM public.air _t
                  WHERE (_t.room IS NOT NULL)
                  ORDER BY _t.room
                 LIMIT 1) AS room
        UNION ALL
         SELECT ( SELECT _t.room
                   FROM public.air _t
                  WHERE (_t.room > _each_1.value)
                  ORDER BY _t.room
                 LIMIT 1) AS room
           FROM _each _each_1
          WHERE (_each_1.value IS NOT NULL)
        )
 SELECT _row."time",
    _row._time_ns,
    _row._origin,
    _row._sequence,
    _row.node,
    _row.room,
    _row.f,
    _row.i,
    _row.u,
    _row.b,
    _row.s,
    _row.late
   FROM _each,
    LATERAL ( SELECT _t."time",
            _t._time_ns,
            _t._origin,
            _t._sequence,
            _t.node,
            _t.room,
            _t.f,
            _t.i,
            _t.u,
            _t.b,
            _t.s,
            _t.late
           FROM public.air _t
          WHERE (_t.room = _each.value)
          ORDER BY _t."time" DESC
         LIMIT 1) _row;
CREATE TABLE public.soil (
    "time" timestamp with time zone NOT NULL,
    _time_ns bigint NOT NULL,
    _origin bigint NOT NULL,
    _sequence bigint NOT NULL,
    node text,
    moisture double precision
);
CREATE VIEW public.soil_last_by_node AS
 WITH RECURSIVE _each(value) AS (
         SELECT ( SELECT _t.node
                   FROM public.soil _t
                  WHERE (_t.node IS NOT NULL)
                  ORDER BY _t.node
                 LIMIT 1) AS node
        UNION ALL
         SELECT ( SELECT _t.node
                   FROM public.soil _t
                  WHERE (_t.node > _each_1.value)
                  ORDER BY _t.node
                 LIMIT 1) AS node
           FROM _each _each_1
          WHERE (_each_1.value IS NOT NULL)
        )
 SELECT _row."time",
    _row._time_ns,
    _row._origin,
    _row._sequence,
    _row.node,
    _row.moisture
   FROM _each,
    LATERAL ( SELECT _t."time",
            _t._time_ns,
            _t._origin,
            _t._sequence,
            _t.node,
            _t.moisture
           FROM public.soil _t
          WHERE (_t.node = _each.value)
          ORDER BY _t."time" DESC
         LIMIT 1) _row;
ALTER TABLE ONLY public._columns ALTER COLUMN "position" SET DEFAULT nextval('public._columns_position_seq'::regclass);
INSERT INTO public."Air_2" VALUES ('1970-01-01 00:00:05+00', 5000000000, 6991047579634613198, 5, 'a/b', 5, 6);
INSERT INTO public._columns VALUES ('air', 'table', '', 'air', '', 1);
INSERT INTO public._columns VALUES ('air', 'tag', 'node', 'node', 'tag', 2);
INSERT INTO public._columns VALUES ('air', 'view', 'node', 'air_last_by_node', '', 3);
INSERT INTO public._columns VALUES ('air', 'tag', 'room', 'room', 'tag', 4);
INSERT INTO public._columns VALUES ('air', 'view', 'room', 'air_last_by_room', '', 5);
INSERT INTO public._columns VALUES ('air', 'field', 'f', 'f', 'float', 6);
INSERT INTO public._columns VALUES ('air', 'field', 'i', 'i', 'integer', 7);
INSERT INTO public._columns VALUES ('air', 'field', 'u', 'u', 'unsigned', 8);
INSERT INTO public._columns VALUES ('air', 'field', 'b', 'b', 'boolean', 9);
INSERT INTO public._columns VALUES ('air', 'field', 's', 's', 'string', 10);
INSERT INTO public._columns VALUES ('air', 'field', 'late', 'late', 'integer', 11);
INSERT INTO public._columns VALUES ('soil', 'table', '', 'soil', '', 12);
INSERT INTO public._columns VALUES ('soil', 'tag', 'node', 'node', 'tag', 13);
INSERT INTO public._columns VALUES ('soil', 'view', 'node', 'soil_last_by_node', '', 14);
INSERT INTO public._columns VALUES ('soil', 'field', 'moisture', 'moisture', 'float', 15);
INSERT INTO public._columns VALUES ('Air', 'table', '', 'Air_2', '', 16);
INSERT INTO public._columns VALUES ('Air', 'tag', 'topic', 'topic', 'tag', 17);
INSERT INTO public._columns VALUES ('Air', 'view', 'topic', 'Air_2_last_by_topic', '', 18);
INSERT INTO public._columns VALUES ('Air', 'field', 'time', 'time_2', 'integer', 19);
INSERT INTO public._columns VALUES ('Air', 'field', '_own', 'x_own', 'integer', 20);
INSERT INTO public._columns VALUES ('', 'format', '', '1', '', 21);
INSERT INTO public.air VALUES ('1970-01-01 00:00:01+00', 1000000000, 6991047579634613198, 1, 'n1', 'lab é', 21.5, -9007199254740993, 9223372036854775807, true, 'a "b" °C', NULL);
INSERT INTO public.air VALUES ('1970-01-01 00:00:02+00', 2000000000, 6991047579634613198, 2, 'n2', 'hall', 19, 2, 2, false, '', NULL);
INSERT INTO public.air VALUES ('1970-01-01 00:00:03+00', 3000000123, 6991047579634613198, 3, 'n1', 'hall', 22.25, NULL, NULL, NULL, NULL, 1);
INSERT INTO public.soil VALUES ('1970-01-01 00:00:04+00', 4000000000, 6991047579634613198, 4, 'n1', 0.31);
SELECT pg_catalog.setval('public._columns_position_seq', 21, true);
ALTER TABLE ONLY public.soil
    ADD CONSTRAINT _82e18c48c93106be PRIMARY KEY ("time", _origin, _sequence);
ALTER TABLE ONLY public."Air_2"
    ADD CONSTRAINT _a9e8903ed7f4a5dc PRIMARY KEY ("time", _origin, _sequence);
ALTER TABLE ONLY public.air
    ADD CONSTRAINT _cca6260814e2cb08 PRIMARY KEY ("time", _origin, _sequence);
ALTER TABLE ONLY public._columns
    ADD CONSTRAINT _columns_measurement_role_key_key UNIQUE (measurement, role, key);
CREATE INDEX _332c392aaefe49f9 ON public."Air_2" USING btree (topic, "time");
CREATE INDEX _3be70078134a2b3e ON public.soil USING btree (node, "time");
CREATE INDEX _74c1cfb314df3e52 ON public.air USING btree (room, "time");
CREATE INDEX _975154c677762f87 ON public.air USING btree (node, "time");

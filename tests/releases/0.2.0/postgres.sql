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
CREATE TABLE public.readings (
    "time" timestamp with time zone NOT NULL,
    time_ns bigint NOT NULL,
    origin bigint NOT NULL,
    sequence bigint NOT NULL,
    type text NOT NULL,
    measurement text NOT NULL,
    tags jsonb NOT NULL,
    fields jsonb NOT NULL
);
COMMENT ON TABLE public.readings IS 'tandemd format 1';
INSERT INTO public.readings VALUES ('1970-01-01 00:00:00+00', 7, 1742278238310462547, 0, 'waiting', 'air', '{"é": "ü", "room": "lab 1"}', '{"b": true, "f": 21.5, "i": -9007199254740993, "s": "a \"b\" °C", "u": 18446744073709551615}');
INSERT INTO public.readings VALUES ('1970-01-01 00:00:00+00', 0, 1742278238310462547, 1, 'waiting', 'soil', '{}', '{"n": 0.0}');
INSERT INTO public.readings VALUES ('1970-01-01 00:00:01+00', 1000000007, 1742278238310462547, 2, 'waiting', 'air', '{"é": "ü", "room": "lab 1"}', '{"b": true, "f": 21.5, "i": -9007199254740993, "s": "a \"b\" °C", "u": 18446744073709551615}');
INSERT INTO public.readings VALUES ('1970-01-01 00:00:00+00', 1, 1742278238310462547, 3, 'waiting', 'soil', '{}', '{"n": 1.0}');
INSERT INTO public.readings VALUES ('1970-01-01 00:00:02+00', 2000000007, 1742278238310462547, 4, 'waiting', 'air', '{"é": "ü", "room": "lab 1"}', '{"b": true, "f": 21.5, "i": -9007199254740993, "s": "a \"b\" °C", "u": 18446744073709551615}');
INSERT INTO public.readings VALUES ('1970-01-01 00:00:00+00', 2, 1742278238310462547, 5, 'waiting', 'soil', '{}', '{"n": 2.0}');
ALTER TABLE ONLY public.readings
    ADD CONSTRAINT readings_pkey PRIMARY KEY ("time", origin, sequence);

//! Sends readings as rows. Every value travels with its length, so no text can forge a row.

use std::pin::pin;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::SinkExt;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Error, Statement};

use super::table::{COLUMNS, Table};
use crate::reading::{Nanos, render};
use crate::sink::Run;

pub(super) const COPY_HEADER: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
pub(super) const MICROS_TO_2000: i64 = 946_684_800_000_000;
const JSONB_VERSION: u8 = 1;

pub(super) struct Rows<'a> {
    /// The table's name, quoted.
    pub name: &'a str,
    pub table: &'a Table,
    pub type_name: &'a str,
    pub runs: &'a [Run<'a>],
}

impl Rows<'_> {
    fn target(&self) -> String {
        format!("{} ({})", self.name, COLUMNS.map(|(name, _)| name).join(", "))
    }

    pub fn copy_sql(&self) -> String {
        format!("COPY {} FROM STDIN BINARY", self.target())
    }

    /// The fast way, which fails if one of them is stored already.
    pub async fn copy(&self, client: &Client, statement: Statement) -> Result<(), Error> {
        let mut stream = pin!(client.copy_in(&statement).await?);
        stream.send(self.binary()).await?;
        stream.finish().await.map(drop)
    }

    fn binary(&self) -> Bytes {
        fn column(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
            out.extend_from_slice(&[0; 4]);
            let start = out.len();
            write(out);
            let length = (out.len() - start) as u32;
            out[start - 4..start].copy_from_slice(&length.to_be_bytes());
        }
        let [before_tags, before_fields] =
            [6, 7].map(|at| (self.table.columns[at].kind == "jsonb").then_some(JSONB_VERSION));
        let mut out = COPY_HEADER.to_vec();
        for run in self.runs {
            for (sequence, reading) in run.numbered() {
                out.extend_from_slice(&8u16.to_be_bytes());
                let micros = reading.time.div_euclid(1000) - MICROS_TO_2000;
                for number in [micros, reading.time, run.identity.origin as i64, sequence] {
                    column(&mut out, |out| out.extend_from_slice(&number.to_be_bytes()));
                }
                for text in [self.type_name.as_bytes(), reading.series.measurement()] {
                    column(&mut out, |out| out.extend_from_slice(text));
                }
                column(&mut out, |out| {
                    out.extend(before_tags);
                    render::json_tags(out, reading.series);
                });
                column(&mut out, |out| {
                    out.extend(before_fields);
                    render::json_fields(out, reading);
                });
            }
        }
        out.extend_from_slice(&(-1i16).to_be_bytes());
        out.into()
    }

    /// The slower way, which skips what is stored already and needs no right but INSERT.
    pub async fn insert(&self, client: &Client) -> Result<(), Error> {
        fn text(write: impl FnOnce(&mut Vec<u8>)) -> String {
            let mut out = Vec::new();
            write(&mut out);
            String::from_utf8_lossy(&out).into()
        }
        let (mut times, mut numbers, mut texts) =
            (Vec::new(), <[Vec<i64>; 3]>::default(), <[Vec<String>; 4]>::default());
        for run in self.runs {
            for (sequence, reading) in run.numbered() {
                times.push(whole_micros(reading.time));
                let row = [reading.time, run.identity.origin as i64, sequence];
                numbers.iter_mut().zip(row).for_each(|(column, number)| column.push(number));
                let row = [
                    self.type_name.into(),
                    text(|out| out.extend(reading.series.measurement())),
                    text(|out| render::json_tags(out, reading.series)),
                    text(|out| render::json_fields(out, reading)),
                ];
                texts.iter_mut().zip(row).for_each(|(column, text)| column.push(text));
            }
        }
        let has_zone = self.table.columns[0].kind == "timestamptz";
        let mut arrays: Vec<(&(dyn ToSql + Sync), Type)> =
            vec![(&times, if has_zone { Type::TIMESTAMPTZ_ARRAY } else { Type::TIMESTAMP_ARRAY })];
        arrays.extend(numbers.iter().map(|column| (column as _, Type::INT8_ARRAY)));
        arrays.extend(texts.iter().map(|column| (column as _, Type::TEXT_ARRAY)));
        let casts = ('a'..).zip(&self.table.columns);
        let casts: Vec<_> =
            casts.map(|(name, column)| format!("{name}::{}", column.sql_type)).collect();
        let sql = format!(
            "INSERT INTO {} SELECT {} FROM unnest($1, $2, $3, $4, $5, $6, $7, $8) AS given (a, b, c, d, e, f, g, h)
             ON CONFLICT {} DO NOTHING",
            self.target(),
            casts.join(", "),
            self.table.conflict_target
        );
        client.execute_typed(&sql, &arrays).await.map(drop)
    }
}

/// Rounds down, as COPY's rows do, so that both ways give a reading the same key.
pub(super) fn whole_micros(time: Nanos) -> SystemTime {
    let micros = time.div_euclid(1000);
    let span = Duration::from_micros(micros.unsigned_abs());
    if micros < 0 { SystemTime::UNIX_EPOCH - span } else { SystemTime::UNIX_EPOCH + span }
}

//! A webhook that answers as it is told, and keeps the readings that it accepts.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use parking_lot::Mutex;
use serde_json::Value;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mood {
    /// Takes every batch but one with a number for which [`is_poison`] holds.
    Picky,
    /// Refuses the same batches as InfluxDB 2.0 refuses a point that is too old.
    PartialWrite,
    /// Answers every batch so.
    Status(u16),
    /// Answers 200 with a login page.
    Page,
}

pub fn is_poison(number: u64) -> bool {
    number % 5000 == 617
}

#[derive(Clone)]
pub struct Webhook {
    pub port: u16,
    mood: Arc<Mutex<Mood>>,
    /// The field `n` and the time of each reading.
    pub taken: Arc<Mutex<Vec<(u64, i64)>>>,
}

impl Webhook {
    pub fn start(mood: Mood) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let hook = Self { port, mood: Mutex::new(mood).into(), taken: Arc::default() };
        let own = hook.clone();
        thread::spawn(move || {
            listener.incoming().flatten().for_each(|stream| _ = own.answer(stream))
        });
        hook
    }

    fn answer(&self, stream: TcpStream) -> Option<()> {
        let mut stream = BufReader::new(stream);
        let head = (&mut stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let head: Vec<_> = head.collect();
        let length =
            head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok())?;
        let mut body = Vec::new();
        flate2::read::GzDecoder::new((&mut stream).take(length)).read_to_end(&mut body).ok()?;
        let readings: Vec<Value> = serde_json::from_slice(&body).ok()?;
        let times = readings.iter().map(|reading| reading["time"].as_i64().unwrap());
        let readings: Vec<_> = crate::flood::numbers(&readings).into_iter().zip(times).collect();
        let (status, text) = match *self.mood.lock() {
            _ if !head.contains(&"x-token: hush".into()) => (403, ""),
            Mood::Page => (200, "<!DOCTYPE html><title>Log in</title>"),
            Mood::Picky if readings.iter().any(|(number, _)| is_poison(*number)) => {
                (400, "no, hush")
            }
            Mood::PartialWrite if readings.iter().any(|(number, _)| is_poison(*number)) => {
                (500, "partial write: points beyond retention policy dropped=1")
            }
            Mood::Status(status @ 300..) => (status, "no, hush"),
            Mood::Picky | Mood::PartialWrite | Mood::Status(_) => {
                self.taken.lock().extend(readings);
                (200, "OK")
            }
        };
        let head = "content-type: text/html\r\nconnection: close";
        write!(stream.get_mut(), "HTTP/1.1 {status} X\r\n{head}\r\n\r\n{text}").ok()
    }

    pub fn set(&self, mood: Mood) {
        *self.mood.lock() = mood;
    }

    pub fn numbers(&self) -> Vec<u64> {
        self.taken.lock().iter().map(|(number, _)| *number).collect()
    }

    pub fn config(&self) -> String {
        format!("[types.t]\nsink = {{ {} }}\n", self.keys().join(", "))
    }

    /// The table of the sink `far` of the type `t`.
    pub fn named_sink(&self) -> String {
        format!("[types.t.sinks.far]\n{}\n", self.keys().join("\n"))
    }

    fn keys(&self) -> [String; 5] {
        let url = format!("url = 'http://127.0.0.1:{}/?key=hush'", self.port);
        ["kind = 'http'", &url, "format = 'json'", "gzip = true", "headers.x-token = 'hush'"]
            .map(String::from)
    }
}

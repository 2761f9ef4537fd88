//! An upstream in the test's own process that remembers what reached it.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use serde_json::json;

use crate::NODE_IP;

/// It answers every request as OpenAI answers a chat, having read 1,000 tokens and written 2,000.
pub struct Recorder {
    pub port: u16,
    requests: Arc<Mutex<Vec<String>>>,
}

impl Recorder {
    pub fn start() -> Self {
        let listener = TcpListener::bind((NODE_IP, 0)).unwrap();
        let recorder =
            Self { port: listener.local_addr().unwrap().port(), requests: Arc::default() };
        let requests = recorder.requests.clone();
        thread::spawn(move || {
            listener.incoming().flatten().for_each(|stream| drop(answer(&stream, &requests)));
        });
        recorder
    }

    pub fn url(&self) -> String {
        format!("http://{NODE_IP}:{}", self.port)
    }

    /// The method and path of each request since the last call.
    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.requests.lock().unwrap())
    }
}

fn answer(mut stream: &TcpStream, requests: &Mutex<Vec<String>>) -> io::Result<()> {
    let mut reader = BufReader::new(stream);
    let lines = reader.by_ref().lines().map_while(Result::ok);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let length = |line: &String| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok();
    io::copy(&mut reader.take(head.iter().find_map(length).unwrap_or(0)), &mut io::sink())?;
    let request = head.first().and_then(|line| line.strip_suffix(" HTTP/1.1"));
    requests.lock().unwrap().extend(request.map(String::from));
    let usage = json!({"prompt_tokens": 1000, "completion_tokens": 2000, "total_tokens": 3000});
    let body = json!({"choices": [], "usage": usage}).to_string();
    write!(
        stream,
        "HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    )
}

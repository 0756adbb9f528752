//! `tandemd plan`, as a user runs it.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::{Command, Output};

use serde_json::{Value, json};
use tempfile::TempDir;

const PAPER: &str = include_str!("../config/plans/paper.toml");
const CITY: &str = include_str!("../config/plans/city.toml");
const STAR: &str = include_str!("../config/plans/star.toml");
const BURSTS: &str = include_str!("../config/plans/bursts.toml");
const SURGE: &str = include_str!("../config/plans/surge.toml");
const RELAY: &str = include_str!("../config/plans/relay.toml");

/// A folder in which `plan.toml` is the plan.
struct Desk(TempDir);

impl Desk {
    fn new(plan: impl AsRef<[u8]>) -> Self {
        Self(TempDir::new().unwrap()).with("plan.toml", plan)
    }

    fn with(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        std::fs::write(self.0.path().join(name), contents).unwrap();
        self
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn run(&self, args: &str) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tandemd"));
        command.current_dir(self.0.path()).arg("plan").args(args.split(' ')).output().unwrap()
    }

    #[track_caller]
    fn text(&self, args: &str) -> String {
        let output = self.run(args);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    fn json(&self, args: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{args} --json"))).unwrap()
    }
}

fn column(list: &Value, key: &str) -> Value {
    list.as_array().unwrap().iter().map(|item| item[key].clone()).collect()
}

#[track_caller]
fn close(found: &Value, expected: f64, tolerance: f64) {
    let error = found.as_f64().unwrap() / expected - 1.0;
    assert!(error.abs() <= tolerance, "{found} is not {expected}");
}

#[track_caller]
fn refused(plan: &str, args: &str, sentence: &str) {
    let output = Desk::new(plan).run(args);
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(matches!(output.status.code(), Some(1 | 2 | 78)), "{:?}: {message}", output.status);
    assert!(message.contains(sentence) && !message.contains("NaN"), "{message}");
}

#[test]
fn consolidation_gives_the_papers_sizes() {
    let plan = Desk::new(PAPER).json("consolidation plan.toml");
    assert_eq!(column(&plan["pools"], "threads"), json!([6, 6, 4, 4, 5]));
    assert_eq!(column(&plan["pools"], "type"), json!(["a", "b", "", "a", "b"]));
    let stages = json!(["handler", "handler", "demux", "completion", "completion"]);
    assert_eq!(column(&plan["pools"], "stage"), stages);
    assert_eq!(plan["bottleneck"]["constraint"], "overflow");
    close(&plan["bottleneck"]["saturation_jobs_per_second"], 2.0 * 5.0 * 148.0, 1e-9);
    let doubled = Desk::new(PAPER).json("consolidation plan.toml --scale 2");
    assert_eq!(column(&doubled["pools"], "threads"), json!([8, 8, 7, 7, 9]));
}

#[test]
fn throughput_states_the_capacity_in_jobs_and_gateways() {
    let desk = Desk::new(PAPER.replace("arrival_rate = 500", "arrival_rate = 100\ngateways = 10"));
    let capacity = &desk.json("throughput plan.toml --max-threads 37 --step 20")["capacity"];
    close(&capacity["jobs_per_second"], 1880.0, 1e-9);
    close(&capacity["types"][1]["jobs_per_second"], 940.0, 1e-9);
    assert_eq!(column(&capacity["types"], "gateways"), json!([94, 94]));
}

#[test]
fn a_plan_outside_its_limits_says_what_is_in_the_way() {
    let text = Desk::new(PAPER).text("evaluate plan.toml --threads 6,6,4,4,3");
    assert!(
        text.contains("types.b.completion is overloaded: it gets 500 jobs/s and can serve 444")
    );
    let text = Desk::new(PAPER).text("consolidation plan.toml --max-threads 20");
    assert!(text.contains("ask for 25 threads, and max_threads allows 20"), "{text}");
    let text = Desk::new(CITY).text("consolidation plan.toml --scale 14 --max-threads 5000");
    assert!(text.contains("serial_share holds any number of threads below 1667 jobs/s"), "{text}");
    let text = Desk::new(CITY.replace("130ms", "50ms")).text("consolidation plan.toml");
    assert!(text.contains("misses the latency_target of 50.0 ms"), "{text}");
    assert!(text.contains("115 ms with no waiting"), "{text}");
}

#[test]
fn one_command_repeats_the_papers_experiments() {
    let desk = Desk::new("");
    let paper = desk.json("paper --plot figures");
    assert_eq!(paper["iterations"], 6);
    assert_eq!(paper["rate_pairs"][12]["threads"], 37);
    for (index, rate) in [220.0, 480.0, 940.0, 1060.0].into_iter().enumerate() {
        close(&paper["budgets"][index]["types"][0]["arrival_rate"], rate, 1e-9);
    }
    for number in 3..=8 {
        let figure = desk.read(&format!("figures/figure-{number}.svg"));
        assert!(figure.contains(&format!("Figure {number}.")) && figure.contains("completion 2"));
    }
}

#[test]
fn the_shipped_topologies_have_their_closed_forms() {
    let (rate, sent) = (100.0, 10.0);
    let star = Desk::new(STAR).json("network plan.toml");
    let delay = 2.0 * (rate - 3.0 * sent) / ((rate - sent) * (rate - 5.0 * sent));
    close(&star["paths"][0]["delay"]["mean"], delay, 1e-9);
    assert_eq!(star["saturation"]["node"], "gateway");

    let tree = Desk::new(include_str!("../config/plans/fat-tree.toml")).json("network plan.toml");
    close(&tree["mean_delay"], 1.0 / 850.0 + 2.0 / 700.0 + 1.0 / 400.0, 1e-9);

    let mesh = Desk::new(include_str!("../config/plans/mesh.toml")).json("network plan.toml");
    for (node, times) in [15, 6, 7, 1, 3, 2, 2, 3, 1, 1, 1, 1, 1, 1, 1].into_iter().enumerate() {
        close(&mesh["nodes"][node]["arrival_rate"], 5.0 * f64::from(times), 1e-9);
    }
    close(&mesh["saturation"]["scale"], 100.0 / 75.0, 1e-9);
}

#[test]
fn bursts_and_relay_find_their_sizes() {
    let bursts = Desk::new(BURSTS).json("bursts plan.toml");
    close(&bursts["types"][0]["delay"], 0.03237, 1e-3);
    assert_eq!(column(&bursts["types"], "servers_needed"), json!([5, 4, 3]));
    let relay = Desk::new(RELAY.replace("copies = 3", "")).json("relay plan.toml --jobs 300000");
    assert_eq!((&relay["best_copies"], &relay["copies"]), (&json!(5), &json!(5)));
}

/// Each example names its command in a comment.
#[test]
fn every_example_runs_with_a_plot_and_a_repeatable_simulation() {
    for entry in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config/plans")).unwrap() {
        let plan = std::fs::read_to_string(entry.unwrap().path()).unwrap();
        let kind = plan.split("tandemd plan ").nth(1).unwrap().split(' ').next().unwrap();
        let (desk, args) = (Desk::new(&plan), format!("{kind} plan.toml --simulate --jobs 20000"));
        let text = desk.text(&format!("{args} --plot plot.svg"));
        assert!(text.contains('±') && !text.contains("NaN"), "{text}");
        assert!(desk.read("plot.svg").contains("simulated"), "{kind}");
        assert_eq!(text, desk.text(&args));
        assert_ne!(text, desk.text(&format!("{args} --seed 2")).replace("seed 2", "seed 1"));
    }
}

#[test]
fn a_trace_gives_the_rate_and_is_replayed() {
    // Ten jobs together each second, as a German spreadsheet saves them.
    let rows: String = (0..=1000).map(|job| format!("{job};{},5\r\n", job / 10)).collect();
    let trace = format!("\u{feff}Export;\r\nid;time\r\n{rows}");
    let plan = PAPER.replacen("arrival_rate = 500", "trace = 'jobs.csv'", 1);
    let plan = Desk::new(plan.replace("500", "0"))
        .with("jobs.csv", &trace)
        .json("evaluate plan.toml --threads 6,1,4,4,1 --simulate --jobs 20000");
    close(&plan["types"][0]["arrival_rate"], 10.0, 1e-9);
    assert_eq!(plan["pools"][0]["model"], "diffusion");
    close(&plan["pools"][0]["simulated"]["overflow"]["value"], 0.4, 0.01);

    let transient = Desk::new("service_rate = 100\nthreads = 2\nqueue = 3\ntrace = 'jobs.csv'")
        .with("jobs.csv", &trace)
        .json("transient plan.toml --simulate --jobs 20000");
    close(&transient["arrivals"], 1001.0, 1e-9);
    close(&transient["phases"][0]["simulated"]["overflow"]["value"], 0.5, 1e-9);
}

#[test]
fn plans_load_as_windows_saves_them() {
    let text = format!("\u{feff}{}", PAPER.replace('\n', "\r\n"));
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for desk in [Desk::new(text), Desk::new(utf16)] {
        assert_eq!(desk.json("consolidation plan.toml")["threads"], 25);
    }
    let run = "consolidation plan.toml";
    refused(&PAPER.replace("0.8", "0,8"), run, "plan.toml:5: not valid TOML");
    refused(&PAPER.replace("0.8", "0,8"), run, "with a decimal point");
    refused("type;arrival_rate\na;500\n", run, "a table from a spreadsheet");
}

#[test]
fn bad_pools_are_named() {
    let run = "consolidation plan.toml";
    let changed = |from, to| PAPER.replacen(from, to, 1);
    refused(&changed("190", "0"), run, "plan.toml:15: types.a.completion: service_rate is 0.0");
    refused(&changed("500", "nan"), run, "plan.toml:13: types.a: arrival_rate is not a number");
    refused(&changed("0.8", "80"), run, "plan.toml:5: tuning: max_utilization is 80.0");
    refused(&changed("arrival_rate", "arival_rate"), run, "did you mean `arrival_rate`");
    refused(&changed("types.a", "types.\"\\u001b[2J\""), run, "printable");
    refused(&changed("arrival_rate = 500", "trace = 'gone.csv'"), run, "types.a.trace: trace gone");
    refused(PAPER, "consolidation plan.toml --max-threads 3", "raise max_threads");
    refused(PAPER, "evaluate plan.toml", "types.a.handlers has no size");
    refused(PAPER, "evaluate plan.toml --threads 1,2", "there must be 5");
    refused(PAPER, "consolidation plan.toml --plot plan.toml", "end the name with .svg");
    refused(
        &CITY.replace("130ms", "5ms"),
        "throughput plan.toml",
        "types.alarms.completion misses",
    );
}

#[test]
fn unstable_and_impossible_systems_are_named() {
    let run = "network plan.toml";
    refused(STAR, "network plan.toml --scale 2", "nodes.gateway: it gets 100 packets a second");
    refused(&STAR.replace("to = \"gateway", "to = \"gatway"), run, "did you mean \"gateway\"");
    refused(&STAR.replace("3 }", "3, to = 'sensor' }"), run, "nodes.sensor: to leads into a loop");
    refused(&STAR.replace("3 }", "3, to = { sensor = 0.6, gateway = 0.6 } }"), run, "more than 1");
    refused(&STAR.replace("3 }", "3, measured_delay = '1ms' }"), run, "no variability explains");
    refused(BURSTS, "bursts plan.toml --scale 1.5", "slot: the arrivals");
    refused(
        &BURSTS.replace("servers = 2", "servers = 1"),
        "bursts plan.toml",
        "types.power: servers",
    );
    refused(&BURSTS.replace("10ms", "0.5ms"), "bursts plan.toml", "types.power: 10000 servers");
    refused(RELAY, "relay plan.toml --scale 10", "arrival_rate: 0.0450 messages a second");
    refused(&SURGE.replace("= 10 ", "= 0 "), "transient plan.toml", "phase 3: threads is 0");
    refused(SURGE, "transient plan.toml --simulate --scale 1e6", "the limit is 1e8");
}

#[test]
fn any_number_gives_an_answer_or_a_sentence() {
    const ODD: [&str; 7] = ["0", "-1", "1e-11", "999", "1e14", "inf", "9223372036854775807"];
    let mut turn = 0;
    let site = include_str!("../config/plans/site.toml");
    let kinds = [("throughput", CITY), ("network", site), ("bursts", BURSTS), ("relay", RELAY)];
    for (kind, plan) in kinds.into_iter().chain([("transient", SURGE)]) {
        for (at, _) in plan.match_indices("= ") {
            let rest = plan[at + 2..].trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
            if at + 2 + rest.len() == plan.len() {
                continue;
            }
            for _ in 0..2 {
                turn += 1;
                let plan = format!("{}= {}{rest}", &plan[..at], ODD[turn % ODD.len()]);
                let output = Desk::new(&plan).run(&format!("{kind} plan.toml --jobs 1000"));
                let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
                assert!(matches!(output.status.code(), Some(0 | 1 | 78)), "{plan}\n{said}");
                assert!(!said.contains("NaN") && !said.is_empty(), "{plan}\n{said}");
            }
        }
    }
}

/// An admin port that gives one answer.
fn admin_port(status: Value) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        BufReader::new(&stream).lines().take_while(|line| line.as_ref().unwrap() != "").count();
        write!(stream, "HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n{status}").unwrap();
    });
    url
}

/// One type at 100 jobs a second, whose sink takes 20 ms and that `cpu_share` of it on a core.
fn status(cpu_share: f64) -> Value {
    let pool = |stage, name: Option<&str>, service_rate: f64, threads: u32, cpu_share: f64| {
        let mut measured = json!(tandemd::tune::Measured::default());
        measured["arrival_rate"] = json!(100.0);
        measured["service_rate"] = json!(service_rate);
        measured["cpu_share"] = json!(cpu_share);
        json!({
            "stage": stage, "type": name, "threads": threads, "min_threads": 1, "max_threads": 64,
            "ceiling": 64, "queue_capacity": 256, "queue_length": 0, "backlog": 0.0,
            "measured": measured, "model": "exact", "errors": {},
        })
    };
    let mut report = tandemd::tune::Report::default();
    (report.max_utilization, report.max_overflow) = (0.8, 1e-4);
    (report.budget, report.cores) = (22, 2.0);
    let mut report = json!(report);
    report["pools"] = json!([
        pool("handler", Some("a"), 1e4, 1, 0.0),
        pool("completion", Some("a"), 50.0, 3, cpu_share),
        pool("demux", None, 1e4, 2, 0.0),
    ]);
    json!({ "tuning": report })
}

#[test]
fn a_daemons_measurements_stand_in_for_the_file() {
    let ask =
        |kind: &str, status| Desk::new("").json(&format!("{kind} --from {}", admin_port(status)));
    assert_eq!(column(&ask("evaluate", status(0.0))["pools"], "threads"), json!([1, 2, 3]));
    let tripled = ask("consolidation --scale 3", status(0.0));
    assert_eq!(column(&tripled["pools"], "threads"), json!([1, 1, 8]));
    close(&ask("throughput", status(0.0))["capacity"]["jobs_per_second"], 20.0 * 50.0 * 0.8, 1e-6);
    // At 10 ms of CPU a job, two cores at 80% give way before the threads do.
    close(&ask("throughput", status(0.5))["capacity"]["jobs_per_second"], 160.0, 1e-6);
    let idle = admin_port(json!({ "tuning": null }));
    refused("", &format!("throughput --from {idle}"), "send it some load");
}

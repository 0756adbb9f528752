//! Arrival traces as programs, spreadsheets and Windows save them.

use proptest::prelude::*;
use tandemd::sim::trace;

#[track_caller]
fn check(file: impl AsRef<[u8]>, expected: &[f64]) {
    let times = trace::parse(file.as_ref()).unwrap();
    assert_eq!(times.len(), expected.len(), "{times:?}");
    assert!(times.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-6), "{times:?}");
}

#[track_caller]
fn refused(file: &str, cause: &str) {
    let message = format!("{:#}", trace::parse(file.as_bytes()).unwrap_err());
    assert!(message.contains(cause), "{message}");
}

const TIMES: [f64; 3] = [0.0, 0.25, 61.5];

#[test]
fn layouts() {
    check("0\n0.25\n61.5", &TIMES);
    check("seconds\n71.5\n10\n10.25\n", &TIMES);
    check("seconds\r\n0\r\n0,25\r\n61,5\r\n\u{1a}", &TIMES);
    check("seconds\r\"0\"\r\"0,25\"\r\"61,5\"\r", &TIMES);
    check(
        "Gateway 7, March;;\n;;\nid;Time (s);t °C\n1;0;20,5\n\n2;0,25;21\n3;61,5;21\n;;\n",
        &TIMES,
    );
    check("sep=;\nsensor;seconds\na;0\nb;0.25\nc;61.5\n", &TIMES);
    check("Exported,2025-03-14\nid,arrivalTime\n1,0\n2,0.25\nid,arrivalTime\n3,61.5\n", &TIMES);
    check("id\ttime\n\t[ms]\n1\t0\n2\t250\n3\t61 500\n", &TIMES);
    check("note,time\n\"two\nlines\",0\n,0.25\nc,61.5\n", &TIMES);
    check("time\n1741944413000\n1741944413250\n1741944474500\n", &TIMES);
    check("time;n\n1.000,00;1\n1.000,25;1\n1.061,50;1\n", &TIMES);
}

#[test]
fn encodings() {
    let text = "\u{feff}Zeit\tGerät\r\n0\ta\r\n0,25\tb\r\n61,5\tc\r\n";
    check(text, &TIMES);
    check(text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>(), &TIMES);
    check(b"Ger\xE4t;time\na;0\nb;0,25\nc;61,5\n", &TIMES);
}

#[test]
fn dates() {
    check("2025-03-14T23:59:00Z\n2025-03-15T00:59:00.25+01:00\n2025-03-15T00:00:01.5Z", &TIMES);
    check("Zeit\n31.03.2025 23:59:00\n31.03.2025 23:59:00,25\n01.04.2025 00:00:01,5", &TIMES);
    check("3/31/2025 11:59 PM\n3/31/2025 11:59:00.25 PM\n4/1/2025 12:00:01.5 AM", &TIMES);
    check(
        "Datum;Uhrzeit;n\n14/03/25;09:00:00;1\n14/03/25;09:00:00,25;2\n14/03/25;09:01:01,5;3",
        &TIMES,
    );
    check("date,time\n14-Mar-25,9:00:00\n14-Mar-25,9:00:00.25\n14-Mar-25,9:01:01.5", &TIMES);
    check("time\n09:00:00\n09:00:00.25\n09:01:01.5", &TIMES);
    // Within one day, the order of day and month changes no gap.
    check("01/02/2025 09:00:00\n01/02/2025 09:00:00.25\n01/02/2025 09:01:01.5", &TIMES);
}

#[test]
fn what_has_two_readings_is_refused() {
    refused("01/02/2025 09:00\n02/02/2025 09:00\n", "line 2: \"02/02/2025 09:00\" has the day or");
    refused("0,25\n1,5\n", "line 1: \"0,25\" is one number with a decimal comma, or two columns");
    refused("time\n1,234\n2,345\n", "line 2: \"1,234\" has a decimal mark or a thousands");
    refused("time;n\n1.234;1\n2.345;1\n", "has a decimal mark or a thousands");
    refused("date\n45730.25\n45730.26\n", "a spreadsheet's count of days");
    refused("a,b\n1,2\n3,4\n", "line 2: \"1 | 2\" has several columns");
    refused("time\n23:59:59\n00:00:01\n", "line 3: \"00:00:01\" may be on another day");
    refused("time\n26:53.5\n26:54.0\n", "line 2: \"26:53.5\" is not a time");
}

#[test]
fn a_fault_names_its_line_and_value() {
    refused("seconds\n\n1\n\n\n2\nTotal\n", "line 7: \"Total\" is not a number");
    refused("seconds\n1x\n2\n", "line 2: \"1x\" is not a time");
    refused("seconds\nNaN\n2\n", "line 2: \"NaN\"");
    refused("time;n\n0,5;1\n1.5;1\n", "line 3: \"1.5\" does not use the decimal mark");
    refused("id,time\n1,0\n2,\n", "line 3: \"2,\" has no time");
    refused("id,time\n1,0\n2,0,25\n", "line 3: \"2,0,25\" has more columns");
    for first in ["", "n/a", "#DIV/0!", "about 1", "０.５"] {
        refused(&format!("node,time\na,{first}\nb,2\n"), "line 2: ");
    }
    refused("node,time\na,1\nb,2\nTotal,3\n", "line 4: \"Total,3\" sums up");
    refused("gap_ms\n5\n7\n", "holds lengths of time");
    refused("seconds\n", "no arrival times");
    refused("PK\u{3}\u{4}", "save the sheet as CSV");
}

#[test]
#[ignore = "needs TANDEMD_TEST_DATA"]
fn public_traces_have_their_known_variability() {
    let data = std::path::PathBuf::from(std::env::var_os("TANDEMD_TEST_DATA").unwrap());
    for (name, expected) in [("smooth.csv", 1.1..1.3), ("bursty.csv", 150.0..250.0)] {
        let times = trace::read(&data.join("arrivals").join(name)).unwrap();
        let gaps = (times.len() - 1) as f64;
        let mean = times[times.len() - 1] / gaps;
        let spread: f64 = times.windows(2).map(|t| ((t[1] - t[0]) / mean - 1.0).powi(2)).sum();
        assert!(expected.contains(&(spread / gaps)), "{name}: {}", spread / gaps);
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn written_times_read_back(
        gaps in prop::collection::vec(1u32..100_000, 1..20),
        (separator, mark) in prop::sample::select(vec![(",", "."), (";", ","), ("\t", ".")]),
    ) {
        let mut times = vec![0.0];
        gaps.iter().for_each(|gap| times.push(times[times.len() - 1] + f64::from(*gap) / 100.0));
        let row = |time: &f64| format!("a{separator}{}\r\n", format!("{time:.2}").replace('.', mark));
        check(format!("node{separator}time\r\n{}", times.iter().map(row).collect::<String>()), &times);
    }
}

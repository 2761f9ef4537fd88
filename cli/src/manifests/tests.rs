use super::*;
use proptest::prelude::*;
use serde_json::json;

fn values(text: &str) -> Vec<Value> {
    parse("f", text).unwrap().into_iter().map(|document| document.value).collect()
}

/// The expected values are what kubectl 1.34 prints for each.
#[test]
fn values_are_what_kubectl_makes_of_them() {
    for (yaml, expected) in [
        ("[NO, nO, y, Off, ~, '', 'no']", json!([false, "nO", true, false, null, "", "no"])),
        ("[010, 0o10, 08, 0x1F, -0b11, 1_000, +1]", json!([8, 8, 8, 31, -3, 1000, 1])),
        ("[1e3, 1.0, .5, 5., 1_0.5, 1.10]", json!([1000, 1, 0.5, 5, 10.5, 1.1])),
        (
            "[1:30, 2028-06-30, 1e400, _1, 1e, inf, -inf]",
            json!(["1:30", "2028-06-30", "1e400", "_1", "1e", "inf", "-inf"]),
        ),
        ("[!!str 1, !!int '3', !foo 1, !!binary aGk=]", json!(["1", 3, "1", "hi"])),
        ("{1: a, yes: b, '<<': c, d: 1, d: 2}", json!({"1": "a", "true": "b", "<<": "c", "d": 2})),
        ("{x: 2, <<: {x: 1}}", json!({"x": 1})),
        ("{<<: [{x: 1, w: 1}, {x: 3, z: 3}], w: 5}", json!({"x": 1, "w": 5, "z": 3})),
        ("[&a {b: 1}, *a]", json!([{"b": 1}, {"b": 1}])),
        ("[a,\nb\n]", json!(["a", "b"])),
        ("|\n  a", json!("a\n")),
    ] {
        assert_eq!(values(&format!("v: {yaml}")), [json!({"v": expected})], "{yaml}");
    }
}

#[test]
fn the_form_of_a_file_changes_nothing() {
    let yaml = "apiVersion: v1\nkind: Pod\nnote: é😀\n";
    let json = r#"{"apiVersion": "v1", "kind": "Pod", "note": "\u00e9\ud83d\ude00"}"#;
    let marked = format!("\u{feff}{}", yaml.replace('\n', "\r\n"));
    for bytes in [
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        marked.clone().into_bytes(),
        format!("---\n# empty\n---\n{marked}...\n---\n").into_bytes(),
        format!("\t{json}").into_bytes(),
        format!(r#"{{"kind": "List", "items": []}}{{"kind": "List", "items": [{json}]}}"#)
            .into_bytes(),
        "apiVersion: v1\nkind: PodList\nitems: [{note: é😀}]".into(),
    ] {
        let text = files::decode("f", &bytes).unwrap();
        assert_eq!(
            values(&text),
            [json!({"apiVersion": "v1", "kind": "Pod", "note": "é😀"})],
            "{text}"
        );
    }
}

#[test]
fn every_field_has_its_line() {
    let yaml = "a: 1\n---\nkind: List\nitems:\n- labels:\n    remit.dev/agent: x\n  spec:\n    allow:\n    - p\n    - q: 1\n      r: 2\n      r: 3\n";
    let json = "\n\n\n\n{\"labels\": {\n\"remit.dev/agent\": 1},\n\"spec\": {\n\"allow\": [\n1,\n{\n\"r\": 2,\n\"r\":\n3}]}}";
    for text in [yaml, json] {
        let document = parse("f", text).unwrap().pop().unwrap();
        for (field, line) in [
            ("", 5),
            ("labels.remit.dev/agent", 6),
            ("labels[remit.dev/agent]", 6),
            ("spec.allow", 8),
            ("spec.allow[1].r", 12),
            ("spec.allow[1].absent", 10),
            ("spec.allow[7]", 8),
        ] {
            assert_eq!(document.place(field).to_string(), format!("f:{line}"), "{field} in {text}");
        }
        assert_eq!(document.repeated_fields(), ["spec.allow[1].r"]);
    }
}

#[test]
fn unreadable_input_is_named_with_its_line() {
    let laughs = (1..12).map(|i| format!("a{i}: &a{i} [{}]\n", format!("*a{},", i - 1).repeat(9)));
    let chain = (1..200).map(|i| format!("a{i}: &a{i} [*a{}]\n", i - 1));
    for (text, expected) in [
        ("a: 1\n b: 2\n".into(), "f:2: not valid YAML: mapping values are not allowed"),
        ("a: 1\nb: [*delete]\n".into(), "f:2: no anchor &delete comes before *delete"),
        ("a: &a 1\n---\nb: *a\n".into(), "f:3: no anchor &a"),
        ("a: 1\nb: [!!str, c]".into(), "f:2: not valid YAML: a tag has no value"),
        ("a:\n\tb: 1".into(), "indent with spaces, not tabs"),
        ("a:\u{a0}1\nb: 2".into(), "replace the no-break space"),
        ("a: .inf".into(), "f:1: .inf is not a number"),
        ("a: 1\nb: \u{1b}".into(), "f:2: YAML may not hold control characters"),
        ("a: {{ .Values.a }}".into(), "if this is a template, render it first"),
        (
            format!("{}1{}", "{\"a\":".repeat(5000), "}".repeat(5000)),
            "f:1: nested more than 100 deep",
        ),
        (format!("a0: &a0 x\n{}", laughs.collect::<String>()), "more than a million values"),
        (format!("a0: &a0 x\n{}", chain.collect::<String>()), "nested more than 100 deep"),
    ] {
        let error = parse("f", &text).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
    let error = files::decode("f", b"a: 1\nb: caf\xe9").unwrap_err();
    assert_eq!(error.to_string(), "f:2: not UTF-8 or UTF-16 text; save it as UTF-8");
}

#[test]
fn a_folder_gives_each_manifest_beneath_it_once() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path();
    for file in ["b.yml", "a/c.JSON", "README.md", ".github/ci.yaml", "empty/notes.txt"] {
        std::fs::create_dir_all(root.join(file).parent().unwrap()).unwrap();
        std::fs::write(root.join(file), format!(r#"{{"kind": "{file}"}}"#)).unwrap();
    }
    std::os::unix::fs::symlink(root, root.join("a/loop")).unwrap();
    let documents = read(&[root.into(), root.join("b.yml")]).unwrap();
    assert_eq!(documents.iter().map(Document::kind).collect::<Vec<_>>(), ["a/c.JSON", "b.yml"]);
    assert!(read(&[root.join("empty")]).unwrap_err().to_string().contains("holds no .yaml"));
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(1000))]

    #[test]
    fn what_is_written_reads_back_the_same(text in r"no|010|1e3|null|<<|[a-z0-9.-]{0,4}|(?s).{0,8}") {
        let value = json!({"a": [{&text: [text, []], "b": {}}, [[1.5, true]]]});
        prop_assert_eq!(values(&to_yaml(&value)), [value]);
    }

    #[test]
    fn any_text_is_read_or_refused_with_a_line(
        text in r#"([-?:,\[\]{}#&*!|>'"%@\\ \t\n<.0aé\u{85}\u{2028}\u{feff}\u{ffff}]|: |- |---\n|!!|\\u|\\x|%TAG |%YAML |!<|%C3|D800|1\.1){0,16}"#
    ) {
        if let Err(error) = parse("f", &text) {
            prop_assert!(error.to_string().starts_with("f:"));
        }
    }
}

//! As a CNI plugin, `remit-proxy` runs on a node whose C library may be older or another, so it brings its own.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if std::env::var("CARGO_CFG_TARGET_OS").is_ok_and(|os| os == "linux") {
        println!("cargo::rustc-link-arg-bins=-Wl,-rpath,$ORIGIN/remit-libraries");
    }
}

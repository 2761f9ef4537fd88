//! `make demo`.

fn main() {
    remit_e2e::main_job();
    println!("\nEvery step held.");
}

fn main() -> std::process::ExitCode {
    hedrun::main()
}

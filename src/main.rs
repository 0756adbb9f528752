fn main() -> std::process::ExitCode {
    tandemd::cli::main()
}

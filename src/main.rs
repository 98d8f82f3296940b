fn main() -> std::process::ExitCode {
    nearside::cli::run()
}

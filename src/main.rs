fn main() -> std::process::ExitCode {
    floatfs::command_line()
}

#include "jobs/program_watch.hpp"

#include <cmath>

#include "core/text.hpp"
#include "storage/checkpoints/json.hpp"

namespace ipf::impl {
namespace {

std::uint64_t checksum_of_file(const FilePath& file) {
  std::uint64_t sum = 0;
  read_words(file, std::filesystem::file_size(file),
             [&](std::size_t first, std::span<double> words) { sum += checksum(words, first); });
  return sum;
}

}  // namespace

ProgramWatch::ProgramWatch(const Job& job, Stepper& stepper, const OutputFolder& folder,
                           std::function<bool()> wants_stop)
    : job_(job), program_(stepper.program()) {
  if (program_ == nullptr) return;
  program_->watcher = [this, wants_stop = std::move(wants_stop)](const MemberCount& count) {
    show(count);
    return wants_stop && wants_stop();
  };
  if (!folder.path()) return;
  program_->workspace().set_output_folder(*folder.path());
  job.communicator.on_root([&] {
    std::error_code ignored;  // a lost node may have left its folder
    for (const auto& entry : std::filesystem::directory_iterator(*folder.path() / "members", ignored)) {
      if (entry.path().filename().string().starts_with("ipf-")) std::filesystem::remove_all(entry, ignored);
    }
    std::filesystem::remove(file_.emplace(file_in(*folder.path())), ignored);
  });
}

ProgramWatch::~ProgramWatch() {
  std::error_code ignored;
  if (file_) std::filesystem::remove(*file_, ignored);
  if (program_ != nullptr) program_->watcher = {};
}

void ProgramWatch::show(const MemberCount& count) {
  job_.observer.members(count);
  constexpr double seconds_between_writes = 0.25;
  if (!file_ || count == shown_ || (count.running > 0 && since_shown_.seconds() < seconds_between_writes) ||
      count.total == 0)
    return;
  if (count.running == 0 && (shown_.running == 0 || count.done < count.total)) return;
  shown_ = count;
  since_shown_.lap();
  try {
    replace_file(*file_, to_text(Json{{"done", count.done}, {"running", count.running}, {"total", count.total}}),
                 false);
  } catch (const RunError&) {
    return;  // the next checkpoint will tell of a full disk
  }
}

void examine_program(Setup& setup, const Data& data, std::size_t ranks,
                     const std::function<void(const std::string&)>& tell) {
  const Model& model = *setup.model;
  ExternalProgram& program = *setup.stepper->program();
  const Config& config = setup.config;
  const auto first = std::ranges::upper_bound(data.observations, config.model.start, {}, &Observation::time);
  const Observation end =
      first != data.observations.end()
          ? *first
          : setup.scheduled(config.simulate.schedule.value_or(EvenTimes{config.model.step, 1}), config.model.start)
                .at(0);
  std::vector<Step> steps;
  model.times().append_steps(std::nullopt, end, steps);
  const std::vector<double> start = setup.example_state();
  std::array<std::vector<double>, 2> states{start, start};
  std::array<SharedFile, 2> restarts;
  double seconds = infinity;
  for (std::size_t k = 0; k < states.size(); ++k) {
    const Stopwatch watch;
    restarts[k] = program.first_restart(0, 1);
    const ExternalProgram::Outcome outcome =
        program.run(setup.stepper->program_call(steps, end, 0, {config.filter.seed, Purpose::program, 0}), states[k],
                    restarts[k], [] { return true; });
    if (!outcome.is_done) program.spec().command_origin.refuse("{}", outcome.failure);
    seconds = std::min(seconds, watch.seconds());
  }
  const auto members = static_cast<double>(config.filter.particles);
  const double in_turn = std::ceil(members / static_cast<double>(ranks));
  const auto restart = static_cast<double>(std::filesystem::file_size(*restarts[0]));
  tell(fmt::format(
      "Program: one member ran from {} to {} in {}, so each pass over such a window takes about {} on {} rank(s)",
      config.axis.label(config.model.start), end.label, readable_seconds(seconds), readable_seconds(seconds * in_turn),
      ranks));
  tell(fmt::format("  disk: a restart is {}; each rank needs about {} to work in, and each of the {} checkpoints {}",
                   readable_bytes(restart),
                   readable_bytes(static_cast<double>(program.bytes_left_behind()) + (2 * in_turn + 1) * restart),
                   config.checkpoint.keep, readable_bytes(members * restart)));
  const auto differs = std::ranges::mismatch(states[0], states[1]).in1;
  if (differs != states[0].end()) {
    tell(
        fmt::format("Warning: the program is not repeatable: two equal runs gave different values of {}, so results "
                    "will differ between rank counts and after "
                    "restarts; if it draws random numbers, seed them with {{seed}}",
                    model.state_name(static_cast<std::size_t>(differs - states[0].begin()))));
    return;
  }
  const bool are_files_equal = checksum_of_file(*restarts[0]) == checksum_of_file(*restarts[1]);
  tell(std::string("  it is repeatable: two equal runs gave the same states") +
       (are_files_equal ? " and the same file"
                        : "; the rest of the file differed, which is harmless if that is only a time stamp"));
}

}  // namespace ipf::impl

#include "config/section.hpp"

namespace ipf::impl {
namespace {

std::string name_within_folder(const Entry& entry) {
  const FilePath name = FilePath(entry.text()).lexically_normal();
  if (name.empty() || name.is_absolute() || *name.begin() == ".." || !name.has_filename() || name == ".")
    entry.expected("a file's name within program.folder");
  return name;
}

/// It may begin with a variable, since a cluster's scratch space differs from job to job and from node to node.
FilePath scratch_folder(const Entry& entry) {
  const std::string text = entry.text();
  if (!text.starts_with('$')) return std::filesystem::absolute(entry.path());
  const std::size_t end = std::min(text.size(), text.find('/'));
  std::string name = text.substr(1, end - 1);
  std::erase_if(name, [](char letter) { return letter == '{' || letter == '}'; });
  const char* value = std::getenv(name.c_str());
  if (value == nullptr || *value == 0)
    entry.origin().refuse("the variable {} is not set; set it, or give a folder", name);
  return std::filesystem::absolute(value + text.substr(end));
}

}  // namespace

void read_program(const Entry& entry, Config& config) {
  entry.only({"folder", "command", "restart", "output", "templates", "members", "timeout", "retries", "most_failures",
              "scratch", "environment", "grid", "coordinates", "wrap"});
  const Entry command = entry["command"].required(R"(command = ["./model", "{from}", "{to}"])");
  if (!command.is_list() || command.items().empty())
    command.expected(R"(a list of words, such as ["./model", "{from}", "{to}"], since no shell splits it)");
  ProgramSpec& program = config.model.program.emplace(
      ProgramSpec{entry.origin(), entry["folder"].origin(), command.origin(), entry["restart"].origin(),
                  entry["members"].origin(), entry["templates"].origin()});
  program.folder = std::filesystem::absolute(entry["folder"].required(R"(folder = "member")").path());
  for (const Entry& word : command.items()) program.command.push_back(word.spelling());
  program.restart = name_within_folder(entry["restart"].required(R"(restart = "restart.nc")"));
  program.output = entry["output"] ? name_within_folder(entry["output"]) : program.restart;
  for (const Entry& name : entry["templates"].items()) program.templates.push_back(name_within_folder(name));
  for (const Entry& variable : entry["environment"].members())
    program.environment[variable.name()] = variable.spelling();
  if (const Entry timeout = entry["timeout"]) {
    program.timeout = timeout.is_number() ? timeout.number() : parse_duration(timeout.text()).value_or(0);
    if (program.timeout <= 0) timeout.expected(R"(a time such as "10m")");
  }
  if (const Entry retries = entry["retries"]) program.retries = retries.count(0, 100);
  if (const Entry most = entry["most_failures"]) {
    program.most_failures = most.number();
    if (program.most_failures < 0 || program.most_failures > 1) most.expected("a share of the members, from 0 to 1");
  }
  if (const Entry scratch = entry["scratch"]) program.scratch = scratch_folder(scratch);
  if (const Entry members = entry["members"]) program.members = std::filesystem::absolute(members.path());
  if (const Entry grid = entry["grid"]) program.grid = grid.path();
  if (const Entry wrap = entry["wrap"]) program.wrap = wrap.texts();
  if (const Entry coordinates = entry["coordinates"]) program.coordinates = coordinates.texts();
  if (program.coordinates.size() > 3) entry["coordinates"].expected("at most three variables");
  program.unit_seconds = config.axis.unit_seconds;
  if (config.axis.epoch) program.instant_of = [axis = config.axis](double time) { return axis.instant_of(time); };
}

StoredSpec read_stored(const Entry& state, const ModelSpec& model) {
  StoredSpec stored;
  for (const char* key : {"variable", "also", "mask"}) {
    if (state[key] && !model.program)
      state[key].origin().refuse("this concerns a restart file; add a [program] section, or remove it");
  }
  if (const Entry variable = state["variable"]; variable || state["also"] || state["mask"])
    stored.values = {variable ? variable.text() : state.name(), variable.origin()};
  for (const Entry& other : state["also"].items()) stored.also.emplace_back(other.text(), other.origin());
  if (const Entry mask = state["mask"]) stored.mask = {mask.text(), mask.origin()};
  return stored;
}

}  // namespace ipf::impl

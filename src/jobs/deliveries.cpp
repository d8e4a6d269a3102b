#include "jobs/deliveries.hpp"

namespace ipf::impl {
namespace {

/// How long whole files wait for an earlier one that has stopped growing but is not whole.
constexpr double patience_seconds = 600;
constexpr double grace_seconds = 3;
constexpr std::uintmax_t most_held_bytes = 64U << 20U;

std::uint64_t digest_of_file(const FilePath& path) {
  return Digest().add(path.filename().string()).add(read_file(path, limits::table_bytes, {})).value();
}

}  // namespace

void Deliveries::mark_done(const Delivery& delivery) const {
  if (delivery.is_unchanged()) inbox_.mark_done(delivery.path);
}

void Deliveries::reject(const Delivery& delivery, const std::string& reason) {
  if (!delivery.is_unchanged()) return;
  run_.notice("rejected file", fmt::format("set aside {}: {}", delivery.path.filename().string(), reason));
  inbox_.reject(delivery.path, reason);
  has_news_ = true;
}

void Deliveries::mention(const FilePath& file, const std::string& reason) {
  if (mentioned_.insert(file).second) observer_.warn(fmt::format("{} waits: {}", file.filename().string(), reason));
}

void Deliveries::take_back_lost() {
  line_.clear();
  for (const FilePath& file : inbox_.done()) {
    if (peek(file, false)) inbox_.put_back(file);
  }
}

Data Deliveries::read(const FilePath& file, bool drop_last_line) {
  TableSpec spec = setup_.config.data;
  spec.file = file;
  spec.in_memory.reset();
  spec.origin = {};
  spec.drop_last_line = drop_last_line;
  Data data =
      read_observations(spec, setup_.stepper->evaluator(), setup_.config.axis, ReadFor::filtering, run_.state().time);
  if (!data.observations.empty()) setup_.require_forcing_until(data.observations.back().time);
  return data;
}

/// The first time in a file, unless it is empty, unreadable or late.
std::optional<double> Deliveries::peek(const FilePath& file, bool drop_last_line) try {
  const Data data = read(file, drop_last_line);
  return data.observations.empty() ? std::nullopt : std::optional(data.observations[0].time);
} catch (const InputError&) {
  return std::nullopt;
}

/// A file whose time cannot be told yet might be the earliest, so for a moment it counts as that.
std::optional<double> Deliveries::first_time_of_unfinished(const Inbox::Arrival& arrival) {
  if (arrival.quiet_seconds > patience_seconds) return std::nullopt;
  for (const bool drop_last_line : {true, false}) {
    if (const std::optional<double> time = peek(arrival.path, drop_last_line)) return time;
  }
  return arrival.quiet_seconds < settle_seconds_ + grace_seconds ? std::optional(-infinity) : std::nullopt;
}

/// Reads a whole file, unless that is done. Null if it was used before, or cannot be read and is set aside.
const Deliveries::Waiting* Deliveries::admit(const Inbox::Arrival& arrival) {
  if (const auto known = waiting_.find(arrival.path); known != waiting_.end()) return &known->second;
  Waiting waiting{{arrival.path, arrival.stamp}};
  Delivery& delivery = waiting.delivery;
  try {
    delivery.digest = digest_of_file(arrival.path);
    if (run_.record.has_file(delivery.digest)) {
      mark_done(delivery);
      return nullptr;
    }
    delivery.data = read(arrival.path);
  } catch (const InputError& error) {
    reject(delivery, error.what());
    return nullptr;
  }
  if (!delivery.data.observations.empty()) waiting.first_time = delivery.data.observations[0].time;
  if (held_bytes_ > most_held_bytes) delivery.data.observations = {};
  held_bytes_ += arrival.stamp.size;
  return &waiting_.emplace(arrival.path, std::move(waiting)).first->second;
}

std::optional<double> Deliveries::first_time_of_whole(const Inbox::Arrival& arrival) {
  const Waiting* waiting = admit(arrival);
  if (waiting == nullptr) return std::nullopt;
  if (!waiting->first_time) {
    mention(arrival.path, "it has no rows yet");
    if (arrival.quiet_seconds > patience_seconds)
      reject(waiting->delivery, "it has no rows to assimilate: " + waiting->delivery.data.account);
  }
  return waiting->first_time;
}

std::optional<Delivery> Deliveries::take(const FilePath& file) {
  Delivery delivery = std::move(waiting_.extract(file).mapped().delivery);
  try {
    if (delivery.data.observations.empty()) delivery.data = read(file);
    if (!delivery.is_unchanged()) return std::nullopt;
    // Other files may have been taken since this one was read.
    require_to_follow(run_.state().time, delivery.data.observations[0].time, delivery.data.first_row, *setup_.model,
                      setup_.config.axis);
    return delivery;
  } catch (const InputError& error) {
    reject(delivery, error.what());
    return std::nullopt;
  }
}

void Deliveries::line_up() {
  since_scan_.lap();
  const std::vector<Inbox::Arrival> arrivals = inbox_.scan();
  scan_seconds_ = since_scan_.lap();
  line_.clear();
  std::erase_if(mentioned_, [&](const FilePath& file) {
    return !std::ranges::binary_search(arrivals, file, {}, &Inbox::Arrival::path);
  });
  std::map<FilePath, Waiting> before = std::exchange(waiting_, {});
  held_bytes_ = 0;
  for (const Inbox::Arrival& arrival : arrivals) {
    if (!arrival.whole && arrival.quiet_seconds > settle_seconds_ + grace_seconds)
      mention(arrival.path,
              "it is still open for writing, is cut short, or does not end with a line end; later files wait for it");
    auto known = before.extract(arrival.path);
    if (!known || known.mapped().delivery.stamp != arrival.stamp) continue;
    if (!known.mapped().delivery.data.observations.empty()) held_bytes_ += arrival.stamp.size;
    waiting_.insert(std::move(known));
  }
  if (std::ranges::none_of(arrivals, &Inbox::Arrival::whole)) return;

  std::vector<std::pair<double, const Inbox::Arrival*>> timed;
  for (const Inbox::Arrival& arrival : arrivals) {
    const std::optional<double> time = arrival.whole ? first_time_of_whole(arrival) : first_time_of_unfinished(arrival);
    if (time) timed.emplace_back(*time, &arrival);
  }
  std::ranges::sort(timed);
  for (auto entry = timed.begin(); entry != timed.end() && entry->second->whole; ++entry)
    line_.push_back(entry->second->path);
  std::ranges::reverse(line_);
  since_scan_.lap();
}

std::optional<Delivery> Deliveries::next() {
  constexpr double work_per_scan = 20;  // so scans take a small share of the time, however many files wait
  if (line_.empty() || since_scan_.seconds() > work_per_scan * scan_seconds_) line_up();
  if (line_.empty()) return std::nullopt;
  const FilePath file = std::move(line_.back());
  line_.pop_back();
  std::optional<Delivery> delivery = inbox_.has_writer(file) ? std::nullopt : take(file);
  if (!delivery && std::filesystem::exists(file)) line_.clear();  // it is being changed, and later ones must wait
  return delivery;
}

}  // namespace ipf::impl

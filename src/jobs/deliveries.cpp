#include "jobs/deliveries.hpp"

namespace ipf::impl {
namespace {

/// How long whole files wait for an earlier one that has stopped growing but is not whole.
constexpr double patience_seconds = 600;
constexpr double grace_seconds = 3;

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

void Deliveries::read(Delivery& delivery) {
  const Config& config = setup_.config;
  std::vector<std::string> cautions;
  delivery.forcing_rows = forcings_.read(delivery.path, run_.state().time, cautions);
  forcings_.try_out(delivery.forcing_rows);
  Data& data = delivery.data = read_observations(in_file(config.data, delivery.path), setup_.stepper->evaluator(),
                                                 config.axis, ReadFor::serving, run_.state().time);
  if (!data.observations.empty()) setup_.require_forcing_until(data.observations.back().time);
  for (const std::string& caution : cautions) {
    if (std::ranges::count(data.cautions, caution) == 0) data.cautions.push_back(caution);
  }
}

std::optional<double> Deliveries::first_time(const FilePath& file, bool drop_last_line) {
  TableSpec spec = in_file(setup_.config.data, file);
  spec.drop_last_line = drop_last_line;
  return first_time_in(spec, *setup_.model, setup_.config.axis, run_.state().time);
}

/// The first time in a file, unless it is empty, unreadable or late.
std::optional<double> Deliveries::peek(const FilePath& file, bool drop_last_line) try {
  return first_time(file, drop_last_line);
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

/// Finds the first time of a whole file, unless that is done. Null if it was used before, or cannot be read and is set
/// aside.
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
    waiting.first_time = first_time(arrival.path);
    if (!waiting.first_time)  // for its account
      delivery.data =
          read_observations(in_file(setup_.config.data, arrival.path), setup_.stepper->evaluator(), setup_.config.axis);
  } catch (const InputError& error) {
    reject(delivery, error.what());
    return nullptr;
  }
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
    read(delivery);
    if (delivery.is_unchanged() && !delivery.data.observations.empty()) return delivery;
  } catch (const InputError& error) {
    reject(delivery, error.what());
  }
  forcings_.try_out();
  return std::nullopt;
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
  for (const Inbox::Arrival& arrival : arrivals) {
    if (!arrival.whole && arrival.quiet_seconds > settle_seconds_ + grace_seconds)
      mention(arrival.path,
              "it is still open for writing, is cut short, or does not end with a line end; later files wait for it");
    auto known = before.extract(arrival.path);
    if (known && known.mapped().delivery.stamp == arrival.stamp) waiting_.insert(std::move(known));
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

#include <set>
#include <thread>
#include <utility>

#include "cli/console.hpp"
#include "cli/filter_job.hpp"
#include "core/digest.hpp"
#include "core/limits.hpp"
#include "storage/inbox.hpp"

namespace ipf::impl {
namespace {

/// How long whole files wait for an earlier one that has stopped growing but is not whole.
constexpr double patience_seconds = 600;
constexpr double grace_seconds = 3;

struct Delivery {
  FilePath path;
  std::uint64_t digest;
  Data data;
};

std::uint64_t digest_of_file(const FilePath& path) {
  return Digest().add(path.filename().string()).add(read_file(path, limits::table_bytes, {})).value();
}

/// A file is assimilated whole or not at all. Its digest goes into the checkpoint before it leaves the inbox, so a
/// kill at any moment neither loses it nor repeats it.
class Service {
 public:
  Service(const Options& options, Setup& setup, Communicator& communicator)
      : setup_(setup),
        communicator_(communicator),
        folder_(options.out),
        settle_seconds_(duration_option("--settle", options.settle)),
        job_(options, setup, {}, communicator) {
    communicator.on_root([&] {
      inbox_.emplace(options.inbox, settle_seconds_);
      if (std::filesystem::equivalent(options.inbox, options.out))
        Origin{"--inbox"}.refuse("the inbox cannot be the output folder; choose another");
    });
    recover();
    log_info(fmt::format("waiting for files in {}", options.inbox));
  }

  ExitStatus run() {
    return job_.recording_failure([this] {
      job_.checkpoint();
      job_.publish("running");
      while (!stopping_ && !has_reached_end()) {
        if (!take_next_file()) idle();
        job_.timetable.start_at(job_.state().index);
        stopping_ = stopping_ || job_.timetable.check(job_.state().index).stop;
      }
      const ExitStatus status = has_reached_end() ? done : stopped_early;
      job_.publish(status == done ? "done" : "stopped");
      job_.say_summary(status);
      return status;
    });
  }

 private:
  bool has_reached_end() {
    return next_is_past_end_ || job_.state().time.value_or(-infinity) >= job_.until().value_or(infinity);
  }
  [[nodiscard]] bool is_known(std::uint64_t digest) const {
    return std::ranges::find(job_.record.files, digest) != job_.record.files.end();
  }

  /// Goes back to the newest good checkpoint. Files that went into a damaged one return to the inbox.
  void recover() {
    job_.resume();
    communicator_.on_root([this] {
      for (const FilePath& file : has_damaged_checkpoint(folder_) ? inbox_->done() : std::vector<FilePath>{}) {
        if (peek(file, false)) inbox_->put_back(file);
      }
    });
  }

  /// Whether a file is still the one that was read; its sender may have put another in its place.
  static bool is_unchanged(const Delivery& delivery) {
    return std::filesystem::exists(delivery.path) && digest_of_file(delivery.path) == delivery.digest;
  }

  void idle() {
    std::this_thread::sleep_for(std::chrono::milliseconds(100));
    communicator_.idle_barrier();
  }

  void reject(const FilePath& file, const std::string& reason) {
    const std::string message = fmt::format("set aside {}: {}", file.filename().string(), reason);
    log_warning(message);
    job_.record.warnings.add("rejected file", message, 20);
    inbox_->reject(file, reason);
    has_news_ = true;
  }

  void mention(const FilePath& file, const std::string& reason) {
    if (mentioned_.insert(file).second) log_warning(fmt::format("{} waits: {}", file.filename().string(), reason));
  }

  Data read(const FilePath& file, bool drop_last_line = false) {
    TableSpec spec = setup_.config.data;
    spec.file = file;
    spec.origin = {};
    spec.drop_last_line = drop_last_line;
    Data data = read_observations(spec, *setup_.model, setup_.config.axis, ReadFor::filtering, job_.state().time);
    if (!data.observations.empty()) setup_.require_forcing_until(data.observations.back().time);
    return data;
  }

  /// The first time in a file, unless it is empty, unreadable or late.
  std::optional<double> peek(const FilePath& file, bool drop_last_line) try {
    const Data data = read(file, drop_last_line);
    return data.observations.empty() ? std::nullopt : std::optional(data.observations[0].time);
  } catch (const InputError&) {
    return std::nullopt;
  }

  /// One whose time cannot be told yet might be the earliest, so for a moment it counts as that.
  std::optional<double> first_time_of_unfinished(const Inbox::Arrival& arrival) {
    first_times_.erase(arrival.path);
    if (arrival.quiet_seconds > patience_seconds) return std::nullopt;
    for (const bool drop_last_line : {true, false}) {
      if (const std::optional<double> time = peek(arrival.path, drop_last_line)) return time;
    }
    return arrival.quiet_seconds < settle_seconds_ + grace_seconds ? std::optional(-infinity) : std::nullopt;
  }

  /// Of a whole file. One that cannot be read is set aside.
  std::optional<double> first_time(const Inbox::Arrival& arrival) {
    const auto remembered = first_times_.find(arrival.path);
    if (remembered != first_times_.end()) return remembered->second;
    try {
      if (is_known(digest_of_file(arrival.path))) {
        inbox_->mark_done(arrival.path);
        return std::nullopt;
      }
      const Data data = read(arrival.path);
      if (data.observations.empty()) {
        mention(arrival.path, "it has no rows yet");
        if (arrival.quiet_seconds > patience_seconds)
          reject(arrival.path, "it has no rows to assimilate: " + data.account);
        return std::nullopt;
      }
      return first_times_[arrival.path] = data.observations[0].time;
    } catch (const InputError& error) {
      reject(arrival.path, error.what());
      return std::nullopt;
    }
  }

  /// The earliest file, unless it is not yet whole. On the root.
  std::optional<Delivery> choose() {
    const std::vector<Inbox::Arrival> arrivals = inbox_->scan();
    for (const Inbox::Arrival& arrival : arrivals) {
      if (!arrival.whole && arrival.quiet_seconds > settle_seconds_ + grace_seconds)
        mention(arrival.path, "it is still open for writing, or does not end with a line end; later files wait for it");
    }
    if (std::ranges::none_of(arrivals, &Inbox::Arrival::whole)) {
      first_times_.clear();
      return std::nullopt;
    }
    const Inbox::Arrival* earliest = nullptr;
    double earliest_time = infinity;
    for (const Inbox::Arrival& arrival : arrivals) {
      const std::optional<double> time = arrival.whole ? first_time(arrival) : first_time_of_unfinished(arrival);
      if (time && *time < earliest_time) std::tie(earliest, earliest_time) = std::pair(&arrival, *time);
    }
    if (earliest == nullptr || !earliest->whole) return std::nullopt;
    first_times_.erase(earliest->path);
    try {
      Delivery delivery{earliest->path, digest_of_file(earliest->path), read(earliest->path)};
      return is_unchanged(delivery) ? std::optional(std::move(delivery)) : std::nullopt;
    } catch (const InputError& error) {
      reject(earliest->path, error.what());
      return std::nullopt;
    }
  }

  bool take_next_file() {
    std::optional<Delivery> delivery;
    communicator_.on_root([&] { delivery = choose(); });
    std::vector<Observation> observations =
        delivery ? std::move(delivery->data.observations) : std::vector<Observation>{};
    share(observations, *setup_.model, setup_.config.axis, communicator_);
    next_is_past_end_ = !observations.empty() && observations.back().time > job_.until().value_or(infinity);
    const bool taken = !observations.empty() && !next_is_past_end_;
    if (taken) assimilate(observations, delivery);
    if (communicator_.max(std::exchange(has_news_, false) ? 1 : 0) != 0) job_.report("running");
    return taken;
  }

  void assimilate(const std::vector<Observation>& observations, const std::optional<Delivery>& delivery) {
    std::string failure;
    try {
      for (std::size_t k = 0; k < observations.size() && !stopping_; ++k) {
        job_.assimilate(observations[k]);
        stopping_ = k + 1 < observations.size() && job_.timetable.check(job_.state().index).stop;
      }
    } catch (const RunError& error) {
      failure = error.what();
    }
    if (stopping_ || !failure.empty()) {
      const Warnings::Kind rejected = job_.record.warnings.kinds["rejected file"];
      recover();
      job_.record.warnings.kinds["rejected file"] = rejected;
      communicator_.on_root([&] {
        if (!failure.empty() && is_unchanged(*delivery)) reject(delivery->path, failure);
      });
      return;
    }
    if (delivery) {
      job_.record.files.push_back(delivery->digest);
      log_info(delivery->data.account);
      for (const std::string& caution : delivery->data.cautions) {
        if (job_.record.warnings.add("data", caution)) log_warning(caution);
      }
    }
    job_.checkpoint();
    job_.publish("running");
    communicator_.on_root([&] {
      if (is_unchanged(*delivery)) inbox_->mark_done(delivery->path);
    });
  }

  Setup& setup_;
  Communicator& communicator_;
  FilePath folder_;
  double settle_seconds_;
  FilterJob job_;
  std::optional<Inbox> inbox_;
  std::map<FilePath, double> first_times_;
  std::set<FilePath> mentioned_;
  bool stopping_ = false;
  bool next_is_past_end_ = false;
  bool has_news_ = false;
};

}  // namespace

ExitStatus serve_command(const Options& options, Communicator& communicator) {
  Setup setup(options.config, options.overrides, communicator);
  return Service(options, setup, communicator).run();
}

}  // namespace ipf::impl

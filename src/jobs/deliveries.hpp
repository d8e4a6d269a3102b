#pragma once

#include <set>

#include "jobs/delivered_forcings.hpp"
#include "jobs/recorded_run.hpp"
#include "storage/files/inbox.hpp"

namespace ipf::impl {

/// A file from the inbox, as it was read.
struct Delivery {
  FilePath path;
  FileStamp stamp;
  std::uint64_t digest = 0;
  Data data;
  std::vector<double> forcing_rows;

  /// Its sender may have put another in its place.
  [[nodiscard]] bool is_unchanged() const { return stamp_of(path) == stamp; }
};

/// Chooses the service's next file, and sets aside those that cannot be used. For the root alone.
class Deliveries {
 public:
  Deliveries(const ServiceOptions& options, Setup& setup, DeliveredForcings& forcings, RecordedRun& run,
             Observer& observer)
      : inbox_(options.inbox, options.settle_seconds),
        settle_seconds_(options.settle_seconds),
        setup_(setup),
        forcings_(forcings),
        run_(run),
        observer_(observer) {}

  /// The earliest file, unless it is not yet whole. The model is left trying out its forcings.
  std::optional<Delivery> next();

  void mark_done(const Delivery& delivery) const;
  void reject(const Delivery& delivery, const std::string& reason);

  /// Returns to the inbox the files whose times are not yet assimilated, as after losing a checkpoint.
  void take_back_lost();

  /// Whether a file was set aside since the last call.
  bool has_news() { return std::exchange(has_news_, false); }

 private:
  /// A whole file that waits its turn. Its rows are read only then, since they may need the forcings of those before.
  struct Waiting {
    Delivery delivery;
    std::optional<double> first_time;  ///< none if it has no rows
  };

  void mention(const FilePath& file, const std::string& reason);
  void read(Delivery& delivery);
  std::optional<double> first_time(const FilePath& file, bool drop_last_line = false);
  std::optional<double> peek(const FilePath& file, bool drop_last_line);
  std::optional<double> first_time_of_unfinished(const Inbox::Arrival& arrival);
  const Waiting* admit(const Inbox::Arrival& arrival);
  std::optional<double> first_time_of_whole(const Inbox::Arrival& arrival);
  void line_up();
  std::optional<Delivery> take(const FilePath& file);

  Inbox inbox_;
  double settle_seconds_;
  Setup& setup_;
  DeliveredForcings& forcings_;
  RecordedRun& run_;
  Observer& observer_;
  std::map<FilePath, Waiting> waiting_;
  std::vector<FilePath> line_;  ///< the whole files that no unfinished one holds back, the earliest last
  Stopwatch since_scan_;
  double scan_seconds_ = 0;
  std::set<FilePath> mentioned_;
  bool has_news_ = false;
};

}  // namespace ipf::impl

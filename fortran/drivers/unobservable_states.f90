!> States that the cost does not weigh, and that drive no state that it does, such as those of a
!> sensor behind the outputs. If they die out by themselves, their rows of X are zero, and the rest
!> of X solves a smaller equation.
module unobservable_states
   use hidden_modes, only: observable_states
   use kinds, only: dp
   use outcomes, only: outcome
   use problems, only: riccati_problem
   use requests, only: request
   use rescaling, only: diagonal_scaling
   use schur_forms, only: decompose, schur_form
   use stability, only: stability_of
   use vocabulary, only: certified, marginal, method_auto, proved, rejected, unknown
   implicit none
   private
   public :: deflate_unobservable, put_back

contains

   !> Leaves the unobservable states out of the problem if they are stable or marginal by
   !> themselves. `verdict` is then the best that they allow, and `poles` are theirs. Otherwise the
   !> problem stays whole and the verdict is `rejected`, as it is for a method that the caller
   !> names.
   subroutine deflate_unobservable(p, scaling, options, observable, verdict, poles)
      type(riccati_problem), intent(inout) :: p
      type(diagonal_scaling), intent(inout) :: scaling
      type(request), intent(in) :: options
      logical, intent(out) :: observable(:)
      integer, intent(out) :: verdict
      complex(dp), allocatable, intent(out) :: poles(:)
      real(dp), allocatable :: e(:, :)
      integer, allocatable :: kept(:), rest(:)
      type(schur_form) :: form
      integer :: i
      logical :: ok

      verdict = rejected
      if (options%method /= method_auto .or. options%anti .or. options%has_selection) return
      if (options%has_x0 .or. (allocated(p%e) .neqv. allocated(p%e_inverse))) return
      observable = observable_states(p)
      ! With no state left, a singular R would go unnoticed.
      if (all(observable) .or. .not. any(observable)) return
      ! The rounding of a computed embedding can leave a real part observable without its twin.
      if (options%embedded .and. any(observable .neqv. cshift(observable, p%n/2))) return
      rest = pack([(i, i=1, p%n)], .not. observable)
      if (allocated(p%e)) e = p%e(rest, rest)
      call decompose(p%a(rest, rest), e, .false., form, ok, options%embedded)
      if (.not. ok) return
      select case (stability_of(form, p%discrete))
      case (proved)
         verdict = certified
      case (unknown)
         verdict = marginal
      case default
         return
      end select
      poles = form%values
      kept = pack([(i, i=1, p%n)], observable)
      p%n = size(kept)
      p%a = p%a(kept, kept)
      p%b = p%b(kept, :)
      p%q = p%q(kept, kept)
      if (allocated(p%s)) p%s = p%s(kept, :)
      if (allocated(p%g)) p%g = p%g(kept, kept)
      if (allocated(p%rest%q)) p%rest%q = p%rest%q(kept, kept)
      if (allocated(p%rest%s)) p%rest%s = p%rest%s(kept, :)
      ! E is block triangular.
      if (allocated(p%e)) p%e = p%e(kept, kept)
      if (allocated(p%e)) p%e_inverse = p%e_inverse(kept, kept)
      scaling%row = scaling%row(kept)
      scaling%column = scaling%column(kept)
   end subroutine deflate_unobservable

   !> Makes the answer to the smaller equation that of the whole.
   subroutine put_back(observable, verdict, poles, answer)
      logical, intent(in) :: observable(:)
      integer, intent(in) :: verdict
      complex(dp), intent(in) :: poles(:)
      type(outcome), intent(inout) :: answer
      real(dp), allocatable :: kt(:, :)
      integer :: kept(count(observable)), k

      kept = pack([(k, k=1, size(observable))], observable)
      answer%verdict = min(answer%verdict, verdict)
      if (allocated(answer%poles)) answer%poles = [answer%poles, poles]
      do k = 1, answer%start%iteration%recorded()
         call pad(answer%start%iteration%history(k)%x)
      end do
      if (.not. allocated(answer%x)) return
      call pad(answer%x)
      allocate (kt(size(observable), size(answer%kt, 2)), source=0.0_dp)
      kt(kept, :) = answer%kt
      call move_alloc(kt, answer%kt)

   contains

      subroutine pad(x)
         real(dp), intent(inout), allocatable :: x(:, :)
         real(dp), allocatable :: whole(:, :)

         allocate (whole(size(observable), size(observable)), source=0.0_dp)
         whole(kept, kept) = x
         call move_alloc(whole, x)
      end subroutine pad
   end subroutine put_back
end module unobservable_states
